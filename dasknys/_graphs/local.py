"""The products that one rank makes of its own tiles, with no message."""

import bisect
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dasknys._blocks import arrays, task_context
from dasknys._blocks.arrays import Block
from dasknys._blocks.kinds.table import accumulate, kind_of
from dasknys._blocks.products import Term
from dasknys._blocks.steps import Steps, within
from dasknys._collectives.tiles import Tile, part
from dasknys._planning.boxes import Box

Batches = Iterable[list[Tile]]


def add_products(
    previous: Any, batches: Batches, boxes: Sequence[Box], operand: Any, dtype: np.dtype
) -> Any:
    """The sums so far, one for each box; or just the one."""
    if previous is None:
        sums = [None] * len(boxes)
    else:
        sums = [previous] if len(boxes) == 1 else list(previous)
    tops = [box.rows.start for box in boxes]
    written = set()

    def term(box: Box, block: Block) -> Term:
        k = bisect.bisect_right(tops, box.rows.start) - 1
        if k not in written:
            written.add(k)
            sums[k] = _writable(sums[k], boxes[k], dtype, block)
        return Term(block, box.cols.start, sums[k], box.rows.start - tops[k], len(boxes[k].cols))

    for tiles in batches:
        accumulate([term(*tile) for tile in tiles], operand, dtype)
    return sums[0] if len(boxes) == 1 else sums


def add_transposed_products(previous: Any, batches: Batches, *args: Any) -> Any:
    """Do the same for the transposes of the tiles."""
    turned = ([tile.T for tile in tiles] for tiles in batches)
    return add_products(previous, turned, *args)


def after_steps(batches: Batches, steps: Steps, dtype: np.dtype) -> Batches:
    """Yield a slab for each thread at a time, since a tile can be all of a worker's part of A."""

    def changed(slab: tuple[Tile, tuple[slice, slice]]) -> Tile:
        box, block = part(*slab)
        return Tile(box, kind_of(block).applied(block, within(steps, *box.slices), dtype))

    for tiles in batches:
        slabs = [
            (tile, at) for tile in tiles for at in kind_of(tile.block).slabs(tile.block, steps)
        ]
        for run in arrays.runs(len(slabs), task_context.current().threads):
            yield task_context.each(changed, slabs[run])
        del slabs


def add_transposed(
    total: Block, batches: Batches, box: Box, operand: Any, dtype: np.dtype
) -> Block:
    for count, tiles in enumerate(batches):
        total = total if count else _writable(total, box, dtype, tiles[0][1])
        width = len(box.cols)
        terms = [Term(block.T, at.rows.start, total, at.cols.start, width) for at, block in tiles]
        accumulate(terms, operand, dtype)
    return total


def _writable(previous: Block, box: Box, dtype: np.dtype, like: Block) -> Block:
    # A task must not change its input: Dask may run it again.
    return arrays.zeros(box.shape, dtype, like) if previous is None else arrays.copy(previous)

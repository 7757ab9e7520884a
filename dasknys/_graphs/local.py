"""The products that one rank makes of its own tiles, with no message."""

import bisect
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dasknys._blocks import arrays, task_context
from dasknys._blocks.arrays import Block
from dasknys._blocks.kinds.base import Part, Reading, Scratch
from dasknys._blocks.kinds.table import accumulate, kind_of
from dasknys._blocks.products import Term, dense_panel
from dasknys._blocks.steps import ALL, Steps, within
from dasknys._collectives.tiles import Tile
from dasknys._planning.boxes import Box

Batches = Iterable[list[Tile]]


def add_products(
    previous: Any,
    batches: Batches,
    boxes: Sequence[Box],
    operand: Any,
    dtype: np.dtype,
    steps: Steps = (),
) -> Any:
    """The sums so far, one for each box; or just the one. The entries first take the steps."""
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

    scratch = Scratch()
    for tiles in batches:
        terms = [term(*tile) for tile in tiles]
        if steps:
            reading = Reading(dtype, sum(tile.box.size for tile in tiles), scratch=scratch)
            _accumulate_after(steps, tiles, terms, operand, reading)
        else:
            accumulate(terms, operand, dtype)
        del terms
    return sums[0] if len(boxes) == 1 else sums


def add_transposed_products(
    previous: Any,
    batches: Batches,
    boxes: Sequence[Box],
    operand: Any,
    dtype: np.dtype,
    steps: Steps = (),
) -> Any:
    """Do the same for the transposes of the tiles."""
    turned = ([tile.T for tile in tiles] for tiles in batches)
    return add_products(
        previous, turned, boxes, operand, dtype, [step.transposed() for step in steps]
    )


def _accumulate_after(
    steps: Steps, tiles: Sequence[Tile], terms: Sequence[Term], operand: Any, reading: Reading
) -> None:
    """Change a panel at a time, and multiply it while it is in the cache."""
    strips, factors = defaultdict(list), {}
    for (box, block), term in zip(tiles, terms, strict=True):
        strips[box.rows].append((box.cols, block, term))
        if box.cols not in factors:
            factors[box.cols] = dense_panel(operand, box.cols, ALL, reading.dtype, term.out)

    def add(share: tuple[range, slice]) -> None:
        rows, own = share
        for cols, block, (_, _, out, top, _) in strips[rows]:
            there = within(steps, *Box(rows[own], cols).slices)
            with arrays.quietly():
                panel = kind_of(block).panel(
                    [Part(slice(0, len(cols)), block)], own, there, reading
                )
                out[top + own.start : top + own.stop, :] += panel.times(factors[cols])

    # Where there are several strips, each thread can have whole ones.
    shares, threads = [], task_context.current().threads
    threads = 1 if len(strips) >= 4 * threads else threads
    for rows, parts in strips.items():
        cols, widest, _ = max(parts, key=lambda part: len(part[0]))
        runs = kind_of(widest).panel_rows([Part(slice(0, len(cols)), widest)], steps, threads)
        shares += [(rows, own) for own in runs]
    task_context.each(add, shares)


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

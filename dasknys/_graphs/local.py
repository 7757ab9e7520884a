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


class RunningSums:
    """One rank's terms of a product, one for each box, to which it adds its tiles in batches."""

    def __init__(
        self, boxes: Sequence[Box], operand: Any, dtype: np.dtype, steps: Steps = ()
    ) -> None:
        """The entries first take the steps."""
        self._boxes, self._operand, self._dtype, self._steps = boxes, operand, dtype, steps
        # None, where no tile has come yet.
        self.blocks: list[Block] = [None] * len(boxes)
        self._tops, self._scratch = [box.rows.start for box in boxes], Scratch()
        self._written: set[int] = set()

    def add(self, tiles: Sequence[Tile]) -> None:
        terms = [self._term(*tile) for tile in tiles]
        if self._steps:
            entries = sum(tile.box.size for tile in tiles)
            reading = Reading(self._dtype, entries, scratch=self._scratch)
            _accumulate_after(self._steps, tiles, terms, self._operand, reading)
        else:
            accumulate(terms, self._operand, self._dtype)

    def _term(self, box: Box, block: Block) -> Term:
        k = bisect.bisect_right(self._tops, box.rows.start) - 1
        if k not in self._written:
            self._written.add(k)
            self.blocks[k] = _writable(self.blocks[k], self._boxes[k], self._dtype, block)
        top, width = box.rows.start - self._tops[k], len(self._boxes[k].cols)
        return Term(block, box.cols.start, self.blocks[k], top, width)


def add_products(
    previous: Any,
    batches: Batches,
    boxes: Sequence[Box],
    operand: Any,
    dtype: np.dtype,
    steps: Steps = (),
) -> Any:
    """Return the `RunningSums` so far, one for each box; or just the one."""
    sums = RunningSums(boxes, operand, dtype, steps)
    if previous is not None:
        sums.blocks = [previous] if len(boxes) == 1 else list(previous)
    for tiles in batches:
        sums.add(tiles)
    return sums.blocks[0] if len(boxes) == 1 else sums.blocks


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


def _writable(previous: Block, box: Box, dtype: np.dtype, like: Block) -> Block:
    # A task must not change its input: Dask may run it again.
    return arrays.zeros(box.shape, dtype, like) if previous is None else arrays.copy(previous)

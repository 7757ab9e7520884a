"""Products with A as it is centred, squared and scaled on the fly, with no copy of it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dasknys._algorithms.operator import Operator, View
from dasknys._blocks import arrays, task_context
from dasknys._blocks.arrays import DOUBLE, Block
from dasknys._blocks.products import OmegaColumns
from dasknys._blocks.scaling import Scaling
from dasknys._collectives.tiles import Tile, part
from dasknys._graphs.local import Batches
from dasknys._planning.boxes import Box, overlap


class Centring(NamedTuple):
    # Whether the means of A's columns, and those of its rows, are taken away.
    columns: bool = False
    rows: bool = False
    # Whether A holds dissimilarities, which stand for minus half their squares.
    squared: bool = False


class Scalings(NamedTuple):
    at: Callable[[Box], Scaling]
    # Of a typical entry, once scaled.
    size: float
    # Whether there are NaNs, which stand for the mean.
    fills: bool


class Centred:
    """Its products are in units of `unit`, so that no square of theirs overflows or vanishes."""

    def __init__(self, A: Operator, centring: Centring, *, symmetric: bool, dense: bool) -> None:
        A.find_device()
        self._A, self._centring = A, centring
        # A symmetric A has one kind of vector, which lies in its rows.
        self._operand = A.from_rows if symmetric else A.from_columns
        self._view: View = self._squares if centring.squared else None
        self._can_shift = dense and any(centring) and not centring.squared
        self.passes, self.unit, self._products = 0, 0.0, 0
        # Of the last product among the first two: its norm before it was centred, and after.
        self.norms = 0.0, 0.0
        # The sum of the eigenvalues of dissimilarities, after the first pass.
        self.trace = 0.0
        self._summaries: list[tuple[float, ...]] = []

    def forward(self, x: Block | OmegaColumns) -> Block:
        """For x with an entry for each column of A."""
        A = self._A
        if isinstance(x, OmegaColumns):
            product = A.times(x, len(x.cols), self._view)
        else:
            x = self._without_means(x, A.shape[1]) if self._centring.rows else x
            # A basis lies by columns. Each member turns its own part, and not all that it gathers.
            x = arrays.copy(x) if len(A.peers.ranks) > 1 else x
            product = A.times(self._operand(arrays.cast(x, A.dtype)), x.shape[1], self._view)
        if self._centring.squared:
            product = -0.5 * product
            if not self.passes:
                self._check_dissimilarities()
        return self._finished(product, A.shape[0] * self._centring.columns)

    def backward(self, y: Block) -> Block:
        A = self._A
        y = self._without_means(y, A.shape[0]) if self._centring.columns else y
        product = A.transposed_times(arrays.cast(y, A.dtype), self._view)
        return self._finished(product, A.shape[1] * self._centring.rows)

    def scale(self, scalings: Scalings) -> None:
        """Before the first pass."""

        def scaled(tile: Tile) -> Tile:
            return Tile(tile.box, scalings.at(tile.box).applied(tile.block, self._A.dtype))

        self._view = lambda batches: _by_slabs(scaled, batches, stay_sparse=True)
        self._can_shift = False

    def needs_a_shift(self, most_passes: int) -> bool:
        """Whether the last product lost a quarter of its digits to the mean, and need not have."""
        (raw, centred), eps = self.norms, float(np.finfo(self._A.dtype).eps)
        affordable = self.passes + 3 <= most_passes
        return self._can_shift and affordable and centred < eps**0.25 * raw

    def shift(self) -> None:
        """Take A's first row from all the others, as they are read. That is one pass.

        Centring removes any such shift. But it comes after the product, whose digits a huge mean
        has used up by then.
        """
        A = self._A
        if self._centring.columns:
            line = A.from_columns(A.transposed_times(self._first_of(A.rows)))
        else:
            line = A.for_rows(A.times(A.from_columns(self._first_of(A.columns)), 1))

        def shifted(tile: Tile) -> Tile:
            rows, cols = tile.box.slices
            own = line[cols, :].T if self._centring.columns else line[rows, :]
            return Tile(tile.box, arrays.cast(arrays.dense(tile.block), A.dtype) - own)

        self._view = lambda batches: _by_slabs(shifted, batches)
        self.passes, self.unit, self._products, self._can_shift = self.passes + 1, 0.0, 0, False

    def _finished(self, product: Block, centred_length: int) -> Block:
        self.passes, self._products = self.passes + 1, self._products + 1
        if not self.unit:
            self.unit = unit_for(self._A.total(np.array([arrays.largest(product)]), np.maximum)[0])
        raw = arrays.cast(product, DOUBLE)
        raw = raw if self.unit == 1 else raw / self.unit
        centred = self._without_means(raw, centred_length) if centred_length else raw
        if self._products <= 2:
            before = arrays.norm(raw) ** 2
            squares = np.array([before, arrays.norm(centred) ** 2 if centred_length else before])
            self.norms = tuple(np.sqrt(self._A.total(squares)))
        return centred

    def _without_means(self, x: Block, length: int) -> Block:
        sums = self._A.total(arrays.to_host(arrays.namespace(x).sum(x, axis=0)))
        return x - arrays.to_device(sums / length, x)

    def _first_of(self, rows: Sequence[range]) -> Block:
        """A member's part of the first unit vector."""
        part = np.zeros((sum(map(len, rows)), 1), self._A.dtype)
        part[:1] = bool(rows) and 0 in rows[0]
        return arrays.to_device(part, self._A.like)

    def _squares(self, batches: Batches) -> Batches:
        def squared(tile: Tile) -> Tile:
            block = arrays.cast(arrays.dense(tile.block), self._A.dtype)
            with arrays.quietly():
                squares = block * block
                if not self.passes:
                    self._summaries.append(_summary(Tile(tile.box, block), squares))
            return Tile(tile.box, squares)

        return _by_slabs(squared, batches)

    def _check_dissimilarities(self) -> None:
        A, found = self._A, np.array([(0.0,) * 5, *sorted(self._summaries)])
        total, diagonal = A.total(found[:, :2].sum(axis=0))
        largest, negative, on_diagonal = A.total(found[:, 2:].max(axis=0), np.maximum)
        if 0 < largest < 1e-140:
            raise ValueError(
                f"D's largest entry is {largest:.3g}, so its squares vanish in floating point. "
                "Scale D up, and the coordinates down."
            )
        # The root of a squared distance that is mere rounding can reach 1e-3 in float32.
        if on_diagonal > 1e-2 * largest:
            raise ValueError(
                f"D has {on_diagonal:.3g} on its diagonal, and nothing is dissimilar to itself. "
                "If it holds similarities, turn them into dissimilarities, or use eigh()."
            )
        if negative > 1e-6 * largest:
            raise ValueError(
                f"D has negative entries, down to {-negative:.3g}, whose signs squaring would "
                "lose. Pass dissimilarities, or use eigh()."
            )
        self.trace = float(total / A.shape[0] - diagonal) / 2


def unit_for(largest: float) -> float:
    """A power of two near it, which changes no digit; or 1, if float32 can square it as it is."""
    return 1.0 if not largest or 1e-9 < largest < 1e9 else 2.0 ** (math.frexp(largest)[1] - 1)


def _summary(tile: Tile, squares: arrays.Block) -> tuple[float, ...]:
    """The sums of all the squares and of the diagonal's; the extremes; the diagonal's largest."""
    (box, block), xp = tile, arrays.namespace(squares)
    both, diagonal = overlap(*box), np.zeros(1)
    if both:
        diagonal = arrays.to_host(arrays.diagonal(block[Box(both, both).within(box)]))
    found = xp.sum(squares), diagonal @ diagonal, xp.max(block), -xp.min(block), abs(diagonal).max()
    return tuple(map(float, found))


def _by_slabs(
    change: Callable[[Tile], Tile], batches: Batches, *, stay_sparse: bool = False
) -> Batches:
    """A slab for each thread at a time, since a whole tile can be all of a worker's part of A."""

    def slabs_of(block: Block) -> list[tuple[slice, slice]]:
        if stay_sparse and arrays.is_sparse(block):
            return arrays.sparse_slabs(block)
        return [(rows, slice(0, block.shape[1])) for rows in arrays.slabs(block)]

    threads = task_context.current().threads
    for tiles in batches:
        slabs = [(tile, index) for tile in tiles for index in slabs_of(tile.block)]
        for start in range(0, len(slabs), threads):
            yield task_context.each(
                lambda pair: change(part(*pair)), slabs[start : start + threads]
            )
        del slabs

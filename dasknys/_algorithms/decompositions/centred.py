"""Products with A as it is centred, squared and scaled on the fly, with no copy of it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dasknys._algorithms.iteration import Operator, View
from dasknys._blocks import allowance, arrays
from dasknys._blocks.products import Columns
from dasknys._collectives.tiles import Tile
from dasknys._collectives.trees import all_reduce
from dasknys._graphs.local import Batches
from dasknys._planning.boxes import Box, overlap


class Form(NamedTuple):
    # Whether the means of A's columns, and those of its rows, are taken away.
    columns: bool = False
    rows: bool = False
    # Whether A holds dissimilarities, which stand for minus half their squares.
    squared: bool = False


class Centred:
    """Its products are in units of `unit`, so that no square of theirs overflows or vanishes."""

    def __init__(
        self, A: Operator, form: Form, right_rows: Sequence[range], *, dense: bool
    ) -> None:
        self._A, self._form, self.right_rows = A, form, right_rows
        self._view: View = self._squares if form.squared else None
        self._can_shift = dense and not form.squared
        self.passes, self.unit = 0, 0.0
        # Of the last product: its norm before it was centred, and after.
        self.norms = 0.0, 0.0
        # The sum of the eigenvalues of dissimilarities, after the first pass.
        self.trace = 0.0
        self._summaries: list[tuple[float, ...]] = []

    def forward(self, x: np.ndarray | Columns) -> np.ndarray:
        """For x with an entry for each column of A. Its rows are those of `right_rows`."""
        A = self._A
        if isinstance(x, Columns):
            product = A.times(x, len(x.cols), self._view)
        else:
            x = self._without_means(x, A.shape[1]) if self._form.rows else x
            product = A.times(self._whole(x), x.shape[1], self._view)
        if self._form.squared:
            product = -0.5 * product
            if not self.passes:
                self._check_dissimilarities()
        return self._finished(product, A.shape[0] * self._form.columns)

    def backward(self, y: np.ndarray) -> np.ndarray:
        A = self._A
        y = self._without_means(y, A.shape[0]) if self._form.columns else y
        product = A.transposed_times(y.astype(A.dtype, copy=False), self._view)
        return self._finished(product, A.shape[1] * self._form.rows)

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
        if self._form.columns:
            line = A.transposed_times(_first_of(A.rows))
            whole = self._whole(line).T
        else:
            line = A.times(self._whole(_first_of(self.right_rows)), 1)
            whole = A.everywhere(A.tiles(line), A.shape[0], 1)
        spread = np.broadcast_to(whole, A.shape)

        def shifted(tile: Tile) -> Tile:
            part = spread[tile.box.slices]
            part = part[:1] if self._form.columns else part[:, :1]
            block = arrays.cast(arrays.dense(tile.block), A.dtype)
            return Tile(tile.box, block - arrays.to_device(part.astype(A.dtype), block))

        self._view = lambda batches: _by_slabs(shifted, batches)
        self.passes, self.unit, self._can_shift = self.passes + 1, 0.0, False

    def _whole(self, x: np.ndarray) -> np.ndarray:
        tiles = self._A.tiles(x.astype(self._A.dtype, copy=False), self.right_rows)
        return self._A.everywhere(tiles, self._A.shape[1], x.shape[1])

    def _finished(self, product: np.ndarray, centred_length: int) -> np.ndarray:
        self.passes += 1
        if not self.unit:
            largest = all_reduce(self._A.peers, np.array([arrays.largest(product)]), np.maximum)
            self.unit = 2.0 ** (math.frexp(largest[0])[1] - 1)
        raw = np.divide(product, self.unit, dtype=float)
        centred = self._without_means(raw, centred_length) if centred_length else raw
        squares = np.array([np.einsum("ij,ij", each, each) for each in (raw, centred)])
        self.norms = tuple(np.sqrt(self._A.total(squares)))
        return centred

    def _without_means(self, x: np.ndarray, length: int) -> np.ndarray:
        return x - self._A.total(x.sum(axis=0)) / length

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
        largest, negative, on_diagonal = all_reduce(A.peers, found[:, 2:].max(axis=0), np.maximum)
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


def _summary(tile: Tile, squares: arrays.Block) -> tuple[float, ...]:
    """The sums of all the squares and of the diagonal's; the extremes; the diagonal's largest."""
    (box, block), xp = tile, arrays.namespace(squares)
    both, diagonal = overlap(*box), np.zeros(1)
    if both:
        diagonal = arrays.to_host(arrays.diagonal(block[Box(both, both).within(box)]))
    found = xp.sum(squares), diagonal @ diagonal, xp.max(block), -xp.min(block), abs(diagonal).max()
    return tuple(map(float, found))


def _first_of(rows: Sequence[range]) -> np.ndarray:
    """A member's part of the first unit vector."""
    indices = np.concatenate([np.arange(0), *(np.arange(run.start, run.stop) for run in rows)])
    return (indices == 0).astype(float)[:, None]


def _by_slabs(change: Callable[[Tile], Tile], batches: Batches) -> Batches:
    """A slab for each thread at a time, since a whole tile can be all of a worker's part of A."""
    threads = allowance.current().threads
    for tiles in batches:
        slabs = [(tile, rows) for tile in tiles for rows in arrays.slabs(tile.block)]
        for start in range(0, len(slabs), threads):
            yield allowance.each(lambda pair: change(_slab(*pair)), slabs[start : start + threads])
        del slabs


def _slab(tile: Tile, rows: slice) -> Tile:
    return Tile(Box(tile.box.rows[rows], tile.box.cols), tile.block[rows, :])

"""Orthonormal columns whose rows are divided among a gang's members, in float64 on the host."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from dasknys._algorithms.iteration import Operator
from dasknys._blocks import blas
from dasknys._blocks.algebra.tall import over_slabs
from dasknys._blocks.arrays import DOUBLE
from dasknys._blocks.omega.generator import Omega
from dasknys._collectives.tiles import Tile

T = TypeVar("T")
_EPS = float(np.finfo(float).eps)
# A Gram matrix cannot tell a direction this short, beside the longest, from none.
_TOO_SHORT = 1e-7
# Each round improves the condition by 1e8, so three or four are enough.
_MOST_ROUNDS = 12


class Basis:
    """Its first `done` columns have been multiplied by A. The rest, up to `size`, are next."""

    def __init__(
        self, A: Operator, rows: Sequence[range], dimension: int, capacity: int, seed: int
    ) -> None:
        self._A, self.rows, self.dimension = A, rows, dimension
        self._Q = np.empty((sum(map(len, rows)), min(capacity, dimension)), order="F")
        self.done = self.size = 0
        self._random, self._drawn = Omega(seed, "uniform"), capacity

    @property
    def pending(self) -> np.ndarray:
        return self._Q[:, self.done : self.size]

    def has_room_for(self, width: int) -> bool:
        return min(self.size + width, self.dimension) <= self._Q.shape[1]

    def own_rows(self, omega: Omega, cols: range) -> np.ndarray:
        blocks = (omega.block(rows, cols, DOUBLE) for rows in self.rows)
        return np.vstack([np.zeros((0, len(cols))), *blocks])

    def extend(self, Y: np.ndarray) -> np.ndarray:
        """Append as many columns as Y has, unless the space ends. Returns Y's coordinates in all.

        Where Y brings nothing new, random directions take its place.
        """
        old = self._Q[:, : self.size]
        count = min(Y.shape[1], self.dimension - self.size)
        known = self._inner(old, Y)
        if not count:
            return known
        if count == Y.shape[1]:
            new = self._orthonormal(_less(Y, old, known), float(abs(known).max(initial=0)))
        else:
            new = self._orthonormal(np.zeros((len(Y), count)), 0.0)
        self._Q[:, self.size : self.size + count] = new
        self.size += count
        return np.vstack([known, self._inner(new, Y)])

    def times(self, small: np.ndarray) -> np.ndarray:
        return _product(self._Q[:, : len(small)], small)

    def tiles(self, small: np.ndarray, dtype: np.dtype) -> list[Tile]:
        """These combinations of the columns, as part of a result."""
        return self._A.tiles(self.times(small).astype(dtype, copy=False), self.rows)

    def keep(self, small: np.ndarray) -> None:
        """Replace the columns that are done by these combinations of them."""
        kept, pending = self.times(small), self.pending.copy()
        self.done, self.size = kept.shape[1], kept.shape[1] + pending.shape[1]
        self._Q[:, : self.done], self._Q[:, self.done : self.size] = kept, pending

    def _orthonormal(self, Z: np.ndarray, removed: float) -> np.ndarray:
        """Z has been projected once, which took away coordinates of the size `removed`."""
        old = self._Q[:, : self.size]
        W, shortest, longest = self._whitening(Z)
        scale = max(removed, longest) or 1.0
        if shortest <= _TOO_SHORT * scale:
            # No more than rounding adds, but sure to point every way.
            Z = Z + self._noise(Z.shape[1]) * (_EPS * scale / self.dimension**0.5)
            W, _, _ = self._whitening(Z)
        for _ in range(_MOST_ROUNDS):
            Z = _product(Z, W)
            Z = _less(Z, old, self._inner(old, Z))
            W, shortest, longest = self._whitening(Z)
            if 0.5 < shortest <= longest < 2:
                return _product(Z, W)
            if shortest <= _TOO_SHORT * longest:
                Z = Z + self._noise(Z.shape[1]) * (_EPS / self.dimension**0.5)
                W, _, _ = self._whitening(Z)
        raise RuntimeError("The basis could not be made orthonormal. Try another seed.")

    def _whitening(self, Z: np.ndarray) -> tuple[np.ndarray, float, float]:
        return on_one_thread(self._A, _whitening, self._inner(Z, Z))

    def _noise(self, width: int) -> np.ndarray:
        self._drawn += width
        return self.own_rows(self._random, range(self._drawn - width, self._drawn))

    def _inner(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        terms = over_slabs(lambda rows: X[rows].T @ Y[rows], Y, brief=True)
        return self._A.total(sum(terms, np.zeros((X.shape[1], Y.shape[1]))))


def on_one_thread(A: Operator, function: Callable[..., T], *args: object) -> T:
    """`A.decide`, for small matrices: BLAS's idle threads would spin, in the next product's way."""

    def limited() -> T:
        with blas.threads(1):
            return function(*args)

    return A.decide(limited)


def _whitening(gram: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The W that makes Z W orthonormal (SVQB), and Z's least and largest singular values."""
    values, vectors = np.linalg.eigh(gram)
    lengths = np.sqrt(np.maximum(values, _EPS * values[-1]))
    return vectors / np.where(lengths > 0, lengths, 1), float(lengths[0]), float(lengths[-1])


def _product(tall: np.ndarray, small: np.ndarray) -> np.ndarray:
    out = np.empty((len(tall), small.shape[1]))
    over_slabs(lambda rows: np.matmul(tall[rows], small, out=out[rows]), out, brief=True)
    return out


def _less(Y: np.ndarray, Q: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    projection = _product(Q, coordinates)
    return np.subtract(Y, projection, out=projection)

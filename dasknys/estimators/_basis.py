"""Chosen samples, and the map from a kernel against them to features. It holds nothing of size n.

K ≈ F diag(signs) Fᵀ, where F is never stored: as in Falkon (Rudi, Carratino and Rosasco, 2017), a
panel of it is made, used and dropped.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dasknys.estimators import _panels
from dasknys.estimators._inputs import Array
from dasknys.estimators._kernels import Similarity

_STAIRS = 8


@dataclass(frozen=True)
class Landmarks:
    kernel: Similarity
    indices: np.ndarray
    points: Array
    # A row for each chosen sample, and a column for each feature.
    weights: np.ndarray
    signs: np.ndarray
    is_triangular: bool = False

    @property
    def height(self) -> int:
        return _panels.height_for(self.points)

    def columns(self, X: Array) -> np.ndarray:
        return self.kernel.between(X, self.points, self.indices)

    def features(self, X: Array) -> np.ndarray:
        return self.from_columns(self.columns(X))

    def from_columns(self, K: np.ndarray) -> np.ndarray:
        """It may write over K."""
        if not self.is_triangular:
            return K @ self.weights
        width = max(64, math.ceil(K.shape[1] / _STAIRS))
        for left in reversed(range(0, K.shape[1], width)):
            right = left + width
            K[:, left:right] = K[:, :right] @ self.weights[:right, left:right]
        return K


def by_cholesky(
    kernel: Similarity, indices: np.ndarray, points: Array, C: np.ndarray, most: int
) -> Landmarks:
    """For a semidefinite kernel. Samples that add nothing to the others are dropped."""
    # So that a small sample counts beside a large one.
    lengths = np.sqrt(np.where(C.diagonal() > 0, C.diagonal(), 1))
    noise = (10 + math.sqrt(len(C))) * np.finfo(float).eps
    R, order, rank, _ = scipy.linalg.lapack.dpstrf(C / lengths / lengths[:, None], tol=noise)
    rank = min(rank, most)
    if not rank:
        return Landmarks(kernel, indices[:1], points[:1], np.zeros((1, 1)), np.ones(1))
    kept = order[:rank] - 1
    weights = scipy.linalg.lapack.dtrtri(np.triu(R[:rank, :rank]))[0] / lengths[kept, None]
    return Landmarks(
        kernel, indices[kept], points[kept], weights, np.ones(rank), is_triangular=True
    )


def by_eigenvalues(
    kernel: Similarity, indices: np.ndarray, points: Array, probe: "Probe"
) -> Landmarks:
    """For any kernel. A small eigenvalue may help or may magnify the error, so try some cuts."""
    values, V = np.linalg.eigh(core_of(kernel, indices, points))
    order = np.argsort(-abs(values))
    values, V = values[order], V[:, order]
    above = (np.sum(abs(values) > abs(values[0]) * 10.0**-digits) for digits in range(1, 14))
    counts = sorted({max(1, int(count)) for count in above})
    weights = V[:, : counts[-1]] / np.sqrt(abs(values[: counts[-1]]) + (values[0] == 0))
    F, signs = kernel.between(probe.points, points, indices) @ weights, np.sign(values)
    k = min(counts, key=lambda k: probe.compare(F[:, :k], signs[:k]).error)
    return Landmarks(kernel, indices, points, weights[:, :k], signs[:k])


def core_of(kernel: Similarity, indices: np.ndarray, points: Array) -> np.ndarray:
    return (
        kernel.between(points, points, indices) if kernel.is_precomputed else kernel.among(points)
    )


class Shortfall(NamedTuple):
    """Estimates of what an approximation leaves out."""

    # In the Frobenius norm: over K's, and by itself.
    error: float
    norm: float
    # The mean of its diagonal; and that of K's once centred, which is the samples' spread.
    diagonal: float
    spread: float


class Probe:
    """The true kernel of a few random samples."""

    def __init__(self, kernel: Similarity, X: Array, indices: np.ndarray) -> None:
        self._n, self.points = X.shape[0], _panels.taken(X, indices)
        self.K = core_of(kernel, indices, self.points)

    def compare(self, F: np.ndarray, signs: np.ndarray) -> Shortfall:
        missing = self.K - F * signs @ F.T
        norm, whole = self._norm(missing), self._norm(self.K)
        spread = abs(self.K.diagonal().mean() - self.K.mean())
        return Shortfall(
            norm / whole if whole else 0.0, norm, abs(missing.diagonal()).mean(), spread
        )

    def _norm(self, sample: np.ndarray) -> float:
        """Of the n x n matrix, of which the diagonal is a far smaller part."""
        n, m, unit = self._n, len(sample), abs(sample).max() or 1
        on = np.sum((sample.diagonal() / unit) ** 2)
        off = max(0, np.sum((sample / unit) ** 2) - on)
        return float(unit * math.sqrt(n / m * (on + off * (n - 1) / max(1, m - 1))))

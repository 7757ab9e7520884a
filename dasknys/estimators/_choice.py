"""Choose the samples of a basis, in memory that does not grow with their number times n."""

import functools
from typing import Literal, TypeAlias

import dask
import numpy as np

import dasknys as dn
from dasknys.estimators import _panels
from dasknys.estimators._basis import Landmarks, Probe, Shortfall, by_cholesky, by_eigenvalues
from dasknys.estimators._inputs import Array, like
from dasknys.estimators._kernels import Similarity

Columns: TypeAlias = Literal["pivoted", "uniform"]
_PROBES, _FEWEST_CANDIDATES, _CANDIDATES_EACH = 800, 6000, 4
# The columns of the rough approximation whose residual shows what a uniform sample has missed.
_PILOT = 128


class LandmarkChoice:
    def __init__(
        self, kernel: Similarity, X: Array, rank: int, columns: Columns, seed: int
    ) -> None:
        self._kernel, self._X, self._n = kernel, X, X.shape[0]
        self._rank, self._columns, self._seed = min(rank, self._n), columns, seed
        self._random = np.random.default_rng(seed)
        # The approximation of the candidates' kernel, and how many samples each stands for.
        self.approx: dn.NystromApproximation | None = None
        self.candidates = np.arange(0)
        self.counts: np.ndarray | None = None
        self.basis = self._semidefinite() if kernel.is_semidefinite else self._of_any_kind()

    @property
    def error(self) -> float:
        saw_all = self.approx is not None and self.counts is None
        return self.approx.error if self.approx and saw_all else self.shortfall.error

    @functools.cached_property
    def shortfall(self) -> Shortfall:
        return self.shortfall_of(self.basis)

    @functools.cached_property
    def _probe(self) -> Probe:
        return Probe(self._kernel, self._X, self._uniform(_PROBES))

    def shortfall_of(self, basis: Landmarks) -> Shortfall:
        return self._probe.compare(basis.features(self._probe.points), basis.signs)

    def _of_any_kind(self) -> Landmarks:
        """Pivots if they do well. They take a small negative part for noise, rightly or not."""
        try:
            pivoted = self._semidefinite()
        except ValueError as error:
            if "indefinite" not in str(error):
                raise
            pivoted = None
        values = np.linalg.eigvalsh(self._probe.K)
        rounding = 100 * np.finfo(self._X.dtype if self._X.dtype == np.float32 else float).eps
        if pivoted and -values[0] <= rounding * values[-1]:
            return pivoted
        indices = np.random.default_rng(self._seed).permutation(self._n)[: self._rank]
        signed = by_eigenvalues(self._kernel, indices, _panels.taken(self._X, indices), self._probe)
        self.approx = None
        if pivoted and self.shortfall_of(pivoted).error <= self.shortfall_of(signed).error:
            return pivoted
        return signed

    def _semidefinite(self) -> Landmarks:
        count = max(_FEWEST_CANDIDATES, _CANDIDATES_EACH * self._rank)
        # A precomputed kernel is itself far larger than its factor.
        if self._n <= 2 * count or self._kernel.is_precomputed:
            self.candidates = np.arange(self._n)
            self.approx, basis = self._among(self._X, self.candidates, self._rank)
            return basis
        candidates = self._uniform(count)
        self.counts = np.full(count, self._n / count)
        if self._columns == "pivoted" and (
            self._kernel.is_semidefinite or callable(self._kernel.name)
        ):
            others = np.setdiff1d(self._overlooked(candidates), candidates)
            candidates, self.counts = (
                np.r_[candidates, others],
                np.r_[self.counts, np.ones(len(others))],
            )
        self.candidates = candidates
        self.approx, basis = self._among(_panels.taken(self._X, candidates), candidates, self._rank)
        return basis

    def _among(
        self, sample: Array, indices: np.ndarray, rank: int
    ) -> tuple[dn.NystromApproximation, Landmarks]:
        K = self._kernel.lazy(sample)
        approx = dn.nystrom(K, min(rank, len(indices)), columns=self._columns, seed=self._seed)
        chosen = np.asarray(approx.columns)
        points = _panels.taken(sample, chosen)
        C = _panels.taken(like(approx.B, sample), chosen).astype(float)
        return approx, by_cholesky(self._kernel, indices[chosen], points, C, approx.rank)

    def _overlooked(self, uniform: np.ndarray) -> np.ndarray:
        """Samples that the uniform ones explain badly, such as those of a rare cluster."""
        some = uniform[: 8 * _PILOT]
        _, pilot = self._among(_panels.taken(self._X, some), some, _PILOT)
        residual = _panels.mapped(
            functools.partial(_residual, pilot), pilot.height, self._X, 1, np.dtype(float)
        )
        residual = dask.compute(residual)[0][:, 0]
        count = len(uniform) // 6
        worst = np.argpartition(-residual, count)[:count]
        # One large cluster could fill that list, so draw some by their residuals too.
        with np.errstate(divide="ignore"):
            keys = self._random.exponential(size=self._n) / residual
        return np.union1d(worst, np.argpartition(keys, count)[:count])

    def _uniform(self, count: int) -> np.ndarray:
        return self._random.choice(self._n, min(count, self._n), replace=False)


def _residual(basis: Landmarks, X: Array, out: np.ndarray) -> None:
    F = basis.features(X)
    out[:, 0] = np.maximum(basis.kernel.diagonal(X) - np.vecdot(F, F), 0)

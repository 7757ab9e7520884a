"""Principal components of the features of chosen columns."""

from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import NotFittedError

from dasknys.estimators._base import (
    DEFAULT_RANK,
    Columns,
    KernelChoice,
    KernelModel,
    RandomState,
    count,
    summed,
)
from dasknys.estimators._inputs import Array, like
from dasknys.estimators._kernel_ridge import KernelRidge


class KernelPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, KernelModel):
    """scikit-learn's `KernelPCA`, on a Nyström approximation of at most `rank` columns.

    Use it where the n x n kernel would not fit. By default `rank` is 2,000, so the result is exact
    up to that many samples. `eigen_solver`, `tol`, `max_iter`, `iterated_power`, `copy_X` and
    `n_jobs` have no effect, and `random_state=None` gives the same result every time.

    Examples
    --------
    >>> import numpy as np
    >>> from dasknys.estimators import KernelPCA
    >>> X = np.random.default_rng(0).normal(size=(3000, 2))
    >>> KernelPCA(3, kernel="rbf", rank=100).fit_transform(X).shape
    (3000, 3)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel: KernelChoice = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        fit_inverse_transform: bool = False,
        eigen_solver: str = "auto",
        tol: float = 0,
        max_iter: int | None = None,
        iterated_power: int | str = "auto",
        remove_zero_eig: bool = False,
        random_state: RandomState = None,
        copy_X: bool = True,
        n_jobs: int | None = None,
        rank: int = DEFAULT_RANK,
        columns: Columns = "pivoted",
    ) -> None:
        self.n_components, self.remove_zero_eig = n_components, remove_zero_eig
        self.kernel, self.kernel_params = kernel, kernel_params
        self.gamma, self.degree, self.coef0 = gamma, degree, coef0
        self.alpha, self.fit_inverse_transform = alpha, fit_inverse_transform
        self.rank, self.columns, self.random_state = rank, columns, random_state
        self.eigen_solver, self.iterated_power = eigen_solver, iterated_power
        self.tol, self.max_iter, self.copy_X, self.n_jobs = tol, max_iter, copy_X, n_jobs

    def fit(self, X: Array, y: Array = None) -> Self:
        self._fit(self._checked(X, reset=True))
        return self

    def fit_transform(self, X: Array, y: Array = None) -> Array:
        return self._fit(self._checked(X, reset=True))

    def transform(self, X: Array) -> Array:
        product = self._times(self._checked(X, reset=False), self._coefficients)
        return product - self._offset.astype(product.dtype)

    def inverse_transform(self, X: Array) -> Array:
        """By a ridge regression from the components back to the samples, as in scikit-learn."""
        if getattr(self, "_inverse", None) is None:
            raise NotFittedError("inverse_transform needs a fit with fit_inverse_transform=True.")
        return self._inverse.predict(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _seed(self) -> int:
        return 0 if self.random_state is None else super()._seed()

    def _fit(self, X: Array) -> Array:
        if self.fit_inverse_transform and self.kernel == "precomputed":
            raise ValueError("A precomputed kernel has no samples for fit_inverse_transform.")
        wanted = None if self.n_components is None else count("n_components", self.n_components)
        F = self._fit_features(X, max(count("rank", self.rank), wanted or 0))

        # Centring the features centres the kernel, for new samples too.
        mean = F.mean(axis=0, dtype=float).compute()
        values, V = np.linalg.eigh(summed(partial(_scatter, mean=mean), F))
        values, V = values[::-1], V[:, ::-1]
        noise = 100 * np.finfo(F.dtype).eps * values[0] + np.finfo(F.dtype).eps * mean @ mean
        k = min(int((values > noise).sum()), wanted or len(values))
        width = k if self.remove_zero_eig or wanted is None else min(wanted, X.shape[0])
        self.eigenvalues_ = np.pad(values[:k], (0, width - k)).astype(F.dtype)
        V = np.pad(V[:, :k], ((0, 0), (0, width - k)))

        scores = F.map_blocks(_project, mean, V, chunks=(F.chunks[0], width), dtype=F.dtype)
        highest, lowest = da.compute(scores.max(axis=0), scores.min(axis=0))
        signs = np.where(highest < -lowest, -1, 1).astype(F.dtype)
        self._coefficients, self._offset = self.normalization_.T @ V * signs, mean @ V * signs
        projected = like(scores * signs, X)
        self.eigenvectors_ = projected / np.sqrt(np.where(self.eigenvalues_, self.eigenvalues_, 1))
        self.gamma_ = 1 / X.shape[1] if self.gamma is None else self.gamma
        self.X_fit_, self.n_iter_, self._n_features_out = self.components_, 1, width

        self._inverse: Any = None
        if self.fit_inverse_transform:
            shared = "alpha", "kernel", "degree", "coef0", "kernel_params", "rank", "columns"
            ridge = KernelRidge(gamma=self.gamma_, **{name: getattr(self, name) for name in shared})
            self._inverse = ridge.fit(projected, X.toarray() if hasattr(X, "toarray") else X)
        return projected


def _scatter(F: np.ndarray, mean: np.ndarray) -> np.ndarray:
    centred = F - mean
    return centred.T @ centred


def _project(F: np.ndarray, mean: np.ndarray, V: np.ndarray) -> np.ndarray:
    return ((F - mean) @ V).astype(F.dtype, copy=False)

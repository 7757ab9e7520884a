"""scikit-learn's kernels and their parameters, as `kernel_matrix` takes them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from sklearn.metrics.pairwise import PAIRWISE_KERNEL_FUNCTIONS, pairwise_kernels
from sklearn.utils.extmath import row_norms

import dasknys as dn
from dasknys.estimators._inputs import Array, fetched

KernelChoice: TypeAlias = str | Callable[..., float]
NAMES = (*PAIRWISE_KERNEL_FUNCTIONS, "matern", "precomputed")
NOT_FINITE = "X contains NaN or infinity, or its kernel does. Impute, drop or scale those samples."


@dataclass(frozen=True)
class Similarity:
    """It works in float64 whatever X is: in float32, real components would drown in rounding."""

    name: KernelChoice
    # With scikit-learn's defaults filled in, for a kernel that has a name.
    options: dict[str, Any]

    @classmethod
    def of(cls, name: KernelChoice, options: dict[str, Any], features: int) -> "Similarity":
        if callable(name):
            return cls(name, options)
        if name not in NAMES:
            raise ValueError(
                f"kernel must be one of {', '.join(NAMES)} or a function; got {name!r}."
            )
        gamma = 1.0 if name == "chi2" else 1 / features
        defaults = {"gamma": gamma, "degree": 3, "coef0": 1}
        given = {key: value for key, value in options.items() if value is not None}
        return cls("polynomial" if name == "poly" else name, defaults | given)

    @property
    def is_precomputed(self) -> bool:
        return self.name == "precomputed"

    @property
    def is_semidefinite(self) -> bool:
        """Whether it is sure to be, whatever the samples."""
        if self.name == "polynomial":
            degree = self.options["degree"]
            return degree == int(degree) and min(self.options["gamma"], self.options["coef0"]) >= 0
        return self.name in ("linear", "rbf", "laplacian", "matern", "cosine", "chi2")

    def lazy(self, X: Array, Y: Array = None, **more: Any) -> Array:
        """What `nystrom` takes."""
        if self.is_precomputed:
            return X
        kernel, options = self._for_kernel_matrix()
        X, Y = _widened(X), None if Y is None else _widened(Y)
        return dn.kernel_matrix(X, kernel, Y=Y, **options, **more)

    def among(self, X: Array) -> np.ndarray:
        """All of a small kernel matrix, as a new array."""
        if self.is_precomputed:
            return _finite(_dense(X).astype(float))
        K = np.empty((X.shape[0],) * 2)
        for top in range(0, len(K), 500):
            rows = slice(top, top + 500)
            K[rows, top:] = self.between(X[rows], X[top:], np.arange(0))
            if callable(self.name) and not np.allclose(K[rows, rows], K[rows, rows].T, 1e-4):
                raise ValueError("The kernel is not symmetric. k(x, y) must equal k(y, x).")
            K[top + 500 :, rows] = K[rows, top + 500 :].T
        return K

    def between(self, X: Array, points: Array, indices: np.ndarray) -> np.ndarray:
        """Of some rows in memory and the chosen samples, as a new array."""
        if self.is_precomputed:
            return _finite(_dense(X[:, indices]).astype(float, copy=False))
        block = fetched(self.lazy(X, points, chunks=max(X.shape[0], points.shape[0])))
        return block if self.name in ("rbf", "laplacian", "matern") else _finite(block)

    def diagonal(self, X: Array) -> np.ndarray:
        """Of a semidefinite kernel of samples."""
        if callable(self.name):
            return np.array([self.name(x, x, **self.options) for x in _dense(X).astype(float)])
        squares = row_norms(X.astype(float), squared=True)
        if self.name == "polynomial":
            return (self.options["gamma"] * squares + self.options["coef0"]) ** self.options[
                "degree"
            ]
        return {"linear": squares, "cosine": np.sign(squares)}.get(self.name, np.ones(len(squares)))

    def _for_kernel_matrix(self) -> tuple[Any, dict[str, Any]]:
        if callable(self.name):
            return partial(pairwise_kernels, metric=self.name, **self.options), {}
        gamma, degree, coef0 = (self.options[key] for key in ("gamma", "degree", "coef0"))
        if self.name == "linear":
            return "linear", {}
        if self.name == "matern":
            return "matern", {"gamma": gamma, "nu": self.options.get("nu")}
        if self.name in ("rbf", "laplacian") and gamma != 0:
            return self.name, {"gamma": gamma}
        if self.name == "polynomial" and gamma != 0 and degree == int(degree) >= 1:
            return self.name, {"gamma": gamma, "degree": int(degree), "coef0": coef0}
        return partial(pairwise_kernels, metric=self.name, filter_params=True, **self.options), {}


def _widened(X: Array) -> Array:
    """Integers give float64 as they are."""
    return X.astype(float) if X.dtype.kind == "f" and X.dtype != float else X


def _dense(X: Array) -> np.ndarray:
    return X.toarray() if scipy.sparse.issparse(X) else X


def _finite(K: np.ndarray) -> np.ndarray:
    if not np.isfinite(K).all():
        raise ValueError(NOT_FINITE)
    return K

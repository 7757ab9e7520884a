"""What the kernel estimators share: scikit-learn's kernels, and a model linear in some columns."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from dask.core import flatten
from dask.delayed import Delayed
from sklearn.base import BaseEstimator
from sklearn.metrics.pairwise import PAIRWISE_KERNEL_FUNCTIONS, pairwise_kernels
from sklearn.utils import check_random_state

import dasknys as dn
from dasknys.estimators._inputs import Array, checked, like, unwrapped

KernelChoice: TypeAlias = str | Callable[..., float]
RandomState: TypeAlias = int | np.random.RandomState | None
Columns: TypeAlias = Literal["pivoted", "uniform"]
# Up to this many samples, an estimator is exact by default.
DEFAULT_RANK = 2000
ACCEPTED = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class KernelModel(BaseEstimator):
    """Subclasses have scikit-learn's kernel parameters, `random_state` and `columns`."""

    kernel: KernelChoice
    gamma: float | None
    degree: float | None
    coef0: float | None
    kernel_params: dict[str, Any] | None
    random_state: RandomState
    columns: Columns

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def _checked(self, X: Array, *, reset: bool) -> Array:
        return checked(self, unwrapped(X, "anndata"), reset=reset, **ACCEPTED)

    def _fit_features(self, X: Array, rank: int, width: int | None = None) -> da.Array:
        """Choose the columns, and return the samples' features."""
        A = X if self.kernel == "precomputed" else self._kernel_matrix(X)
        approx = dn.nystrom(A, min(rank, X.shape[0]), columns=self.columns, seed=self._seed())
        features = approx.factor(width or max(1, approx.rank))
        self.component_indices_ = np.asarray(approx.columns)
        self.components_ = _rows(X, self.component_indices_)
        # The chosen columns are features @ chosen.T, so this takes them back to the features.
        chosen = _rows(features, self.component_indices_).astype(float)
        self.normalization_ = np.linalg.pinv(
            chosen, rtol=0.01 * np.finfo(features.dtype).eps ** 0.5
        )
        return features

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _times(self, X: Array, coefficients: np.ndarray) -> Array:
        """The kernel of checked samples against the chosen ones, times the coefficients."""
        if self.kernel != "precomputed":
            K = self._kernel_matrix(X, self.components_)
        elif isinstance(X, da.Array):
            K = X[:, self.component_indices_]
        else:
            return (X[:, self.component_indices_] @ coefficients).astype(X.dtype)
        product = K.rechunk({1: -1}, method="tasks").map_blocks(
            _product,
            coefficients,
            chunks=(K.chunks[0], coefficients.shape[1]),
            meta=np.empty((0, 0), K.dtype),
        )
        return like(product, X, scheduler="threads")

    def _kernel_matrix(self, X: Array, Y: Array = None) -> da.Array:
        options = dict(self.kernel_params or {})
        if callable(self.kernel):
            return dn.kernel_matrix(
                X, partial(pairwise_kernels, metric=self.kernel, **options), Y=Y
            )
        if self.kernel not in PAIRWISE_KERNEL_FUNCTIONS:
            names = ", ".join([*PAIRWISE_KERNEL_FUNCTIONS, "precomputed"])
            raise ValueError(f"kernel must be one of {names} or a function; got {self.kernel!r}.")
        given = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        options |= {name: value for name, value in given.items() if value is not None}
        gamma, degree = options.get("gamma", 1 / X.shape[1]), options.get("degree", 3)
        if self.kernel == "linear":
            return dn.kernel_matrix(X, "linear", Y=Y)
        if self.kernel in ("rbf", "laplacian") and gamma != 0:
            return dn.kernel_matrix(X, self.kernel, Y=Y, gamma=gamma)  # type: ignore[arg-type]
        if self.kernel in ("poly", "polynomial") and gamma != 0 and degree == int(degree) >= 1:
            coef0 = options.get("coef0", 1)
            return dn.kernel_matrix(
                X, "polynomial", Y=Y, gamma=gamma, degree=int(degree), coef0=coef0
            )
        theirs = partial(pairwise_kernels, metric=self.kernel, filter_params=True, **options)
        return dn.kernel_matrix(X, theirs, Y=Y)


def count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}.")
    return int(value)


def summed(function: Callable[..., np.ndarray], F: da.Array, *others: Array) -> np.ndarray:
    """The sum of a small matrix from each row block of F, and the same rows of the others."""
    aligned = [da.asarray(each).rechunk((F.chunks[0], -1), method="tasks") for each in others]
    blocks = zip(*map(_blocks, (F, *aligned)), strict=True)
    terms = [dask.delayed(function)(*own) for own in blocks]
    while len(terms) > 1:
        terms = [dask.delayed(sum)(terms[k : k + 8]) for k in range(0, len(terms), 8)]
    return terms[0].compute()


def _blocks(X: da.Array) -> list[Delayed]:
    if hasattr(X, "to_delayed"):
        return list(X.to_delayed().ravel())
    # The arrays of array.query-planning lack it.
    graph = dict(X.__dask_graph__())
    return [Delayed(key, graph) for key in flatten(X.__dask_keys__())]


def _rows(X: Array, indices: np.ndarray) -> Array:
    if not isinstance(X, da.Array):
        return X[indices]
    # Block by block: Dask's own indexing cannot join sparse blocks.
    X = X.rechunk({1: -1}, method="tasks")
    edges = np.cumsum((0, *X.chunks[0]))
    owners = np.searchsorted(edges, indices, side="right") - 1
    blocks = _blocks(X)
    parts = da.compute(*(blocks[k][indices[owners == k] - edges[k]] for k in np.unique(owners)))
    stack = scipy.sparse.vstack if scipy.sparse.issparse(parts[0]) else np.concatenate
    return stack(parts)[np.argsort(np.argsort(owners, kind="stable"))]


def _product(K: Array, coefficients: np.ndarray) -> np.ndarray:
    product = K @ coefficients
    if not np.isfinite(product).all():
        raise ValueError("X contains NaN or infinity. Impute or drop those samples.")
    return product.astype(K.dtype, copy=False)

"""Ridge regression on the features of chosen columns."""

from typing import Any, Self

import dask.array as da
import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, validate_data

from dasknys.estimators._base import (
    ACCEPTED,
    DEFAULT_RANK,
    Columns,
    KernelChoice,
    KernelModel,
    RandomState,
    count,
    summed,
)
from dasknys.estimators._inputs import Array, unwrapped


class KernelRidge(MultiOutputMixin, RegressorMixin, KernelModel):
    """scikit-learn's `KernelRidge`, on a Nyström approximation of at most `rank` columns.

    Use it where the n x n kernel would not fit. By default `rank` is 2,000, so the result is exact
    up to that many samples. `X_fit_` and `dual_coef_` have a row for each chosen sample.

    Examples
    --------
    >>> import numpy as np
    >>> from dasknys.estimators import KernelRidge
    >>> X = np.linspace(0, 3, 5000)[:, None]
    >>> model = KernelRidge(alpha=1e-3, kernel="rbf").fit(X, np.sin(X[:, 0]))
    >>> model.predict([[1.0]]).round(2)
    array([0.84])
    """

    def __init__(
        self,
        alpha: float | Array = 1,
        *,
        kernel: KernelChoice = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        rank: int = DEFAULT_RANK,
        columns: Columns = "pivoted",
        random_state: RandomState = 0,
    ) -> None:
        self.alpha = alpha
        self.kernel, self.kernel_params = kernel, kernel_params
        self.gamma, self.degree, self.coef0 = gamma, degree, coef0
        self.rank, self.columns, self.random_state = rank, columns, random_state

    def fit(self, X: Array, y: Array, sample_weight: Array = None) -> Self:
        X = unwrapped(X, "anndata")
        if isinstance(X, da.Array) or isinstance(y, da.Array):
            X = self._checked(X, reset=True)
            y = _per_sample("y", y, X.shape[0])
        else:
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **ACCEPTED)
        targets = y.reshape(X.shape[0], -1)
        alphas = np.atleast_1d(np.asarray(self.alpha, float))
        if alphas.shape not in ((1,), targets.shape[1:]) or not (alphas >= 0).all():
            raise ValueError("alpha must be a non-negative number, or one for each target.")
        weights = _weights(sample_weight, X.shape[0])

        F = self._fit_features(X, count("rank", self.rank))
        gram, right = np.hsplit(summed(_normal_equations, F, targets, weights), [F.shape[1]])
        if not np.isfinite(right).all():
            raise ValueError("y or sample_weight contains NaN or infinity. Drop those samples.")

        values, V = np.linalg.eigh(gram)
        shifted = values[:, None] + alphas
        # With alpha = 0, a direction that no weighted sample has gets no coefficient.
        usable = shifted > len(values) * np.finfo(float).eps * values[-1] * (alphas == 0)
        coefficients = V @ (V.T @ right / np.where(usable, shifted, np.inf))
        self.dual_coef_ = (self.normalization_.T @ coefficients).reshape(-1, *y.shape[1:])
        self.X_fit_ = self.components_
        return self

    def predict(self, X: Array) -> Array:
        X = self._checked(X, reset=False)
        predicted = self._times(X, self.dual_coef_.reshape(len(self.dual_coef_), -1))
        return predicted[:, 0] if self.dual_coef_.ndim == 1 else predicted


def _per_sample(name: str, values: Array, n: int) -> Array:
    if values is None:
        raise ValueError(f"KernelRidge requires {name} to be passed, but the target y is None.")
    if not isinstance(values, da.Array):
        values = check_array(values, ensure_2d=False, input_name=name)
    elif np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    if values.shape[0] != n:
        raise ValueError(f"{name} has {values.shape[0]:,} samples and X has {n:,}.")
    return values


def _weights(given: Array, n: int) -> Array:
    """As one column."""
    if given is None or np.isscalar(given):
        given = np.full(n, 1.0 if given is None else given)
    weights = _per_sample("sample_weight", given, n)
    if weights.ndim != 1:
        raise ValueError("Sample weights must be 1D array or scalar.")
    if not weights.any():
        raise ValueError("Sample weights must contain at least one non-zero number.")
    return weights[:, None]


def _normal_equations(F: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = F * weights.astype(float)
    return np.hstack([weighted.T @ F, weighted.T @ targets])

"""Ridge regression on the features of chosen columns."""

import warnings
from typing import Any, Self

import numpy as np

from dasknys._methods.landmark_choice import Columns
from dasknys.estimators._base import DEFAULT_RANK
from dasknys.estimators._inputs import (
    Array,
    RandomState,
)
from dasknys.estimators._kernels import Gamma, KernelChoice
from dasknys.estimators._regressor import KernelRegressor


class KernelRidge(KernelRegressor):
    """scikit-learn's `KernelRidge`, on a Nyström approximation of at most `rank` columns.

    Use it where the n x n kernel would not fit. By default `rank` is 2,000, so the result is exact
    up to that many samples. `X_fit_` and `dual_coef_` have a row for each chosen sample.
    Memory does not grow with n times `rank`. `error_` estimates the kernel's relative error, and a
    warning says if that is large beside `alpha`.

    It is also a Gaussian process, with `predict(X, return_std=True)` and
    `log_marginal_likelihood_`. `gamma` may have a value for each feature.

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
        gamma: Gamma | None = None,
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
        X, y, weights = self._data(X, y, sample_weight)
        alphas = np.atleast_1d(np.asarray(self.alpha, float))
        if alphas.shape not in ((1,), y.shape[1:]) or not (alphas >= 0).all():
            raise ValueError("alpha must be a non-negative number, or one for each target.")
        regression = self._regression(X, y, weights)
        self._warn_of_kernel_params()
        for problem in self._solve(regression, y, alphas):
            warnings.warn(problem, stacklevel=2)
        return self

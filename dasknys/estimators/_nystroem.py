"""Features whose inner products approximate a kernel."""

import warnings
from typing import Any, Self

from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from dasknys.estimators._base import (
    Columns,
    KernelChoice,
    KernelModel,
    RandomState,
    count,
)
from dasknys.estimators._inputs import Array, like


class Nystroem(ClassNamePrefixFeaturesOutMixin, TransformerMixin, KernelModel):
    """scikit-learn's `Nystroem`, with pivoted columns and the most important feature first.

    Use it before a linear model, for data with rare clusters or on a cluster.
    `columns="uniform"` samples as scikit-learn does. `n_jobs` has no effect.

    Examples
    --------
    >>> import numpy as np
    >>> from dasknys.estimators import Nystroem
    >>> X = np.linspace(0, 1, 200)[:, None]
    >>> F = Nystroem(gamma=1, n_components=10, random_state=0).fit_transform(X)
    >>> np.allclose(F @ F.T, np.exp(-((X - X.T) ** 2)))
    True
    """

    def __init__(
        self,
        kernel: KernelChoice = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        columns: Columns = "pivoted",
    ) -> None:
        self.kernel, self.kernel_params = kernel, kernel_params
        self.gamma, self.coef0, self.degree = gamma, coef0, degree
        self.n_components, self.columns = n_components, columns
        self.random_state, self.n_jobs = random_state, n_jobs

    def fit(self, X: Array, y: Array = None) -> Self:
        self._fit(self._checked(X, reset=True))
        return self

    def fit_transform(self, X: Array, y: Array = None) -> Array:
        X = self._checked(X, reset=True)
        return like(self._fit(X), X)

    def transform(self, X: Array) -> Array:
        return self._times(self._checked(X, reset=False), self.normalization_.T)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit(self, X: Array) -> Array:
        wanted = count("n_components", self.n_components)
        if wanted > X.shape[0]:
            warnings.warn(
                f"n_components > n_samples, so there are only {X.shape[0]} features.", stacklevel=3
            )
        self._n_features_out = min(wanted, X.shape[0])
        return self._fit_features(X, wanted, self._n_features_out)

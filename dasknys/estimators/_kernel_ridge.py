"""Ridge regression on the features of chosen columns."""

import warnings
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, validate_data

import dasknys as dn
from dasknys._blocks.algebra import lapack
from dasknys._inputs.matrices import matrix_of
from dasknys._inputs.matrix import Matrix
from dasknys._methods import row_passes
from dasknys._methods.landmark_choice import Columns
from dasknys._methods.landmarks import Landmarks
from dasknys.estimators._base import ACCEPTED, DEFAULT_RANK, KernelModel, count
from dasknys.estimators._inputs import (
    Array,
    RandomState,
    on_host,
    remember_columns,
    unwrapped,
    without_an_index,
)
from dasknys.estimators._kernels import KernelChoice

# Shares: of y's variance that a close fit leaves, and of the kernel's that is much to leave out.
_CLOSE, _MUCH = 0.01, 0.05
# Of y's variance that nobody would miss; and of the misfit. The estimate of a gain runs low.
_NEGLIGIBLE, _TELLING = 1e-4, 0.1


class KernelRidge(MultiOutputMixin, RegressorMixin, KernelModel):
    """scikit-learn's `KernelRidge`, on a Nyström approximation of at most `rank` columns.

    Use it where the n x n kernel would not fit. By default `rank` is 2,000, so the result is exact
    up to that many samples. `X_fit_` and `dual_coef_` have a row for each chosen sample.
    Memory does not grow with n times `rank`. `error_` estimates the kernel's relative error, and a
    warning says if that is large beside `alpha`.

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
        given = X = without_an_index(X)
        X, y, sample_weight = map(
            on_host, (unwrapped(X, "anndata"), y, sample_weight), ("X", "y", "sample_weight")
        )
        if isinstance(X, da.Array) or isinstance(y, da.Array):
            X = self._checked(X, reset=True)
            y = _per_sample("y", y, X.shape[0])
        else:
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **ACCEPTED)
        remember_columns(self, given)
        targets = y[:, None] if y.ndim == 1 else y
        alphas = np.atleast_1d(np.asarray(self.alpha, float))
        if alphas.shape not in ((1,), targets.shape[1:]) or not (alphas >= 0).all():
            raise ValueError("alpha must be a non-negative number, or one for each target.")
        weights = _weights(sample_weight, X.shape[0])

        self._begin(X)
        self._warn_of_kernel_params()
        alphas = np.broadcast_to(alphas, targets.shape[1])
        targets, weights = (_finite(on_host(each, "y")) for each in dask.compute(targets, weights))
        if count("rank", self.rank) >= X.shape[0]:
            dual = _exactly(self._whole_kernel(X), targets, weights, alphas)
        else:
            dual = self._on_features(matrix_of(X, "X"), targets, weights, alphas)
        self.dual_coef_, self.X_fit_ = dual.reshape(-1, *y.shape[1:]), self.components_
        return self

    def predict(self, X: Array) -> Array:
        X = self._checked(X, reset=False)
        predicted = self._times(X, self.dual_coef_.reshape(len(self.dual_coef_), -1))
        return predicted[:, 0] if self.dual_coef_.ndim == 1 else predicted

    def _on_features(self, X: Matrix, y: Array, weights: Array, alphas: np.ndarray) -> np.ndarray:
        choice = self._choose(X, self.rank)
        basis = choice.basis
        found = row_passes.summed(basis.on_rows(_normal_equations), X, np.hstack([y, weights]))
        gram, right, (weight, sums, squares) = map(_finite, found)
        coefficients = _solved(gram, right, alphas, basis.signs)

        misfit = squares + np.sum(coefficients * (gram @ coefficients - 2 * right), axis=0)
        spread = squares - sums**2 / weight
        is_loose = misfit > _CLOSE * spread
        # What the columns leave out acts on each sample as more of alpha would.
        left_out = choice.shortfall.diagonal * weight / X.shape[0]
        is_much = choice.shortfall.diagonal > _MUCH * choice.shortfall.spread
        is_poor = (is_loose & (left_out > alphas * (0.1 if is_much else 100))).any()
        noise = misfit / max(1, X.shape[0] - len(gram))
        gain = _yet_to_explain(gram, coefficients, noise, alphas, left_out * X.shape[0])
        if is_poor or ((gain > _TELLING * misfit) & (misfit > _NEGLIGIBLE * spread)).any():
            warnings.warn(
                f"rank={self.rank} is too low for this kernel beside alpha={alphas.min():g}: its "
                f"error is {self.error_:.2g}, and the exact model would fit more closely. Raise "
                "rank, or make the kernel smoother, as with a lower gamma.",
                stacklevel=3,
            )
        return basis.weights @ coefficients


def _yet_to_explain(
    gram: np.ndarray,
    coefficients: np.ndarray,
    noise: np.ndarray,
    alphas: np.ndarray,
    left_out: float,
) -> np.ndarray:
    """Estimate how much of the misfit the exact model would remove, from the last features.

    What is `left_out` of the kernel's trace is taken to be as useful as they were, for its size.
    `noise` is what a feature of no use would explain.
    """
    last = slice(len(gram) - max(1, len(gram) // 4), len(gram))
    first, size = slice(0, last.start), np.trace(gram[last, last])
    # What the earlier features cannot stand in for.
    shifted = gram[first, first] + (alphas.min() + 1e-12 * np.trace(gram)) * np.eye(last.start)
    own = gram[last, last] - gram[last, first] @ np.linalg.solve(shifted, gram[first, last])
    typical = np.trace(own) / len(own)
    kept = typical / (typical + alphas + 1e-300)
    gain = (
        np.sum(coefficients[last] * (own @ coefficients[last]), axis=0) - len(own) * noise * kept**2
    )
    return gain * kept * left_out / (size or np.inf)


def _per_sample(name: str, values: Array, n: int) -> Array:
    if values is None:
        raise ValueError(f"KernelRidge requires {name} to be passed, but the target y is None.")
    if not isinstance(values, da.Array):
        values = check_array(values, ensure_2d=False, input_name=name)
    elif np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    if values.ndim > 2:
        raise ValueError(f"{name} has shape {values.shape}. Give it one row for each sample.")
    if values.shape[0] != n:
        raise ValueError(f"{name} has {values.shape[0]:,} samples and X has {n:,}.")
    return dn.to_host(values)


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


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError("y or sample_weight contains NaN or infinity. Drop those samples.")
    return values


def _exactly(K: np.ndarray, y: np.ndarray, weights: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    roots, signs = np.sqrt(abs(weights.astype(float))), np.where(weights[:, 0] < 0, -1.0, 1.0)
    if (roots != 1).any():
        K = K * roots * roots.T
    return roots * _solved(K, roots * y, alphas, signs)


def _normal_equations(basis: Landmarks, X: Array, beside: np.ndarray) -> list[np.ndarray]:
    """`beside` has the targets, and then the weights."""
    F, (y, weights) = basis.features(X), np.hsplit(beside.astype(float), [-1])
    # A product of F with itself takes half the work.
    weighted = F if (weights == 1).all() else F * weights
    moments = np.array([(weights * y**power).sum(axis=0) for power in range(3)])
    return [weighted.T @ F, weighted.T @ y, moments]


def _solved(A: np.ndarray, b: np.ndarray, alphas: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Each column of (A + alpha diag(signs))⁻¹ b, with its own alpha."""
    x = np.empty(b.shape)
    for alpha in np.unique(alphas):
        shifted, own = A.copy(), alphas == alpha
        shifted[np.diag_indices(len(A))] += alpha * signs
        # With no alpha, a factorisation can succeed on mere rounding.
        solved = lapack.solve_definite(shifted, b[:, own]) if alpha else None
        x[:, own] = _by_eigenvalues(shifted, b[:, own]) if solved is None else solved
    return x


def _by_eigenvalues(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For an indefinite or a singular A. A direction that is mere rounding gets no coefficient."""
    values, V = np.linalg.eigh(A)
    usable = abs(values) > len(A) ** 0.5 * np.finfo(float).eps * abs(values).max()
    return V @ (V.T @ b / np.where(usable, values, np.inf)[:, None])

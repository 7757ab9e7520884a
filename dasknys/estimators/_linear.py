"""What `PCA` and `TruncatedSVD` share: their inputs, their accuracy and their projections."""

import math
from typing import Any

import dask.array as da
import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array

from dasknys._inputs.devices import to_host
from dasknys._inputs.matrices import matrix_of
from dasknys._results import projection
from dasknys.estimators._inputs import Array, fitted_columns, on_host, with_known_shape

# Integers are not converted, since a copy of bytes would be eight times as large.
ACCEPTED = {
    "accept_sparse": ("csr", "csc"),
    "dtype": [np.float64, np.float32, np.int8, np.uint8, np.int16, np.uint16, np.int32, np.int64],
}
# Up to this many entries, the exact answer costs no time to speak of.
_SMALL = 1_000_000
_NOT_FINITE = "X contains NaN or infinity. Impute or drop those samples."


def options_for(estimator: Any, X: Array, *, exact: bool) -> dict[str, Any]:
    """Of `svd` and `pca`. `exact` says that scikit-learn's solver would be."""
    state = estimator.random_state
    seed = 0 if state is None else int(check_random_state(state).randint(2**31 - 1))
    if not exact and math.prod(X.shape) > _SMALL:
        return {"seed": seed}
    return {"seed": seed, "tol": 1e-4 if X.dtype == np.float32 else 1e-7}


def projected(X: Array, W: np.ndarray, mean: np.ndarray | None = None) -> Array:
    """Return (X - mean) @ W, lazily for a Dask array in any chunks."""
    samples = matrix_of(to_host(X) if isinstance(X, da.Array) else X, "X")
    table = np.column_stack([np.zeros(len(W)) if mean is None else mean, np.ones(len(W))])
    precision = np.result_type(samples.dtype, W.dtype)
    found = projection.scores(samples, W, table, precision=precision, if_not_finite=_NOT_FINITE)
    return found if samples.is_dask else to_host(found)


def restored(estimator: Any, Z: Array, W: np.ndarray, mean: np.ndarray | None = None) -> Array:
    """Return Z @ W + mean, likewise."""
    names = estimator.get_feature_names_out().tolist()
    if isinstance(Z, da.Array):
        Z = to_host(with_known_shape(Z))
    else:
        Z = on_host(Z)
        check_array(Z, input_name="X")
    table = np.column_stack([np.zeros(W.shape[1]) if mean is None else mean, np.ones(W.shape[1])])
    scores = projection.checked_scores(Z, "X", names)
    found = projection.samples(scores, W.T, table, fitted_columns(estimator))
    return found if isinstance(Z, da.Array) else np.asarray(found)

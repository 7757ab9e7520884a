"""An estimator's X, checked as scikit-learn does. A lazy one is not loaded."""

from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
from distributed import futures_of
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

import dasknys as dn

Array: TypeAlias = Any
RandomState: TypeAlias = int | np.random.RandomState | None


def checked(estimator: BaseEstimator, X: Array, *, reset: bool, **accepted: Any) -> Array:
    if not reset:
        check_is_fitted(estimator)
    if not isinstance(X, da.Array):
        return validate_data(estimator, on_host(X), reset=reset, **accepted)
    return validate_data(estimator, with_known_shape(X), reset=reset, skip_check_array=True)


def checked_container(estimator: BaseEstimator, X: Array, *, reset: bool, **accepted: Any) -> Array:
    """The same, and a Dask DataFrame or a DataArray stays lazy too."""
    if not _is_from(X, "dask") or isinstance(X, da.Array):
        return checked(estimator, unwrapped(X, "anndata", "xarray"), reset=reset, **accepted)
    import pandas as pd

    if not reset:
        check_is_fitted(estimator)
    array = dn.as_array(X)
    validate_data(estimator, pd.DataFrame(columns=X.columns), reset=reset, skip_check_array=True)
    return array


def on_host(X: Array) -> Array:
    """scikit-learn's checks take no array of a GPU."""
    return dn.to_host(X) if _is_from(X, "cupy") or _is_from(X, "cupyx") else X


def unwrapped(X: Array, *libraries: str) -> Array:
    return dn.as_array(X) if any(_is_from(X, library) for library in libraries) else X


def with_known_shape(X: da.Array) -> da.Array:
    if X.ndim != 2:
        raise ValueError(f"X must be 2-D, with a sample in each row; got shape {X.shape}.")
    return X.copy().compute_chunk_sizes() if np.isnan(X.shape).any() else X


def like(result: da.Array, X: Array) -> Array:
    """Lazy only if X is; and on the host, as all of an estimator's outputs are."""
    return dn.to_host(result) if isinstance(X, da.Array) else fetched(result)


def fetched(array: da.Array) -> np.ndarray:
    """A block that this process has is not copied, and Dask takes no time to optimise."""
    if array.numblocks != (1, 1) or futures_of(array):
        return dn.to_host(array).compute()
    [[block]] = dask.get(dict(array.__dask_graph__()), array.__dask_keys__())  # type: ignore[arg-type]
    return dn.to_host(block)


def _is_from(X: Array, library: str) -> bool:
    return type(X).__module__.partition(".")[0] == library

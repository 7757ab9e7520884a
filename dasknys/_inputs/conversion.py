"""From whatever a user passes to an array that can be cut into blocks."""

import copy
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from dasknys._blocks import arrays
from dasknys._inputs import labels


def plain_array(A: Any, name: str) -> Any:
    if isinstance(A, da.Array):
        # Assignment changes a Dask array in place, so keep to the graph that it has now.
        return copy.copy(A)
    if isinstance(A, str | bytes) or hasattr(A, "__fspath__"):
        raise TypeError(f"{name} is a path. Open it with dasknys.read_matrix({A!r}).")
    if hasattr(A, "matvec"):
        raise TypeError(
            f"{name} is a LinearOperator, which has no blocks to give to the workers. Pass the "
            f"array behind it, or sketch it here as {name} @ random_matrix(n, r).compute()."
        )
    if hasattr(A, "report") and hasattr(A, "omega"):
        raise TypeError(f"{name} is a result, not a matrix. Pass its .B, or its .to_dask().")
    if hasattr(A, "__dask_graph__") and A.__dask_graph__() is not None:
        raise TypeError(
            f"{name} is a {type(A).__name__}, not a Dask array. Convert it to one, or to a "
            "Dask DataFrame."
        )
    if hasattr(A, "chunks") and hasattr(A, "dtype") and not hasattr(A, "dims"):
        return da.from_array(A, name=False)  # Zarr or HDF5, which should not be loaded whole
    if isinstance(A, np.ndarray) and not np.ma.is_masked(A):
        return np.asarray(A)
    if labels.is_from(A, "pandas") and hasattr(A, "index"):
        A = _numbers_of_pandas(A)
    elif isinstance(A, list | tuple):
        A = _from_lists(A, name)
    array = arrays.plain(A, name)
    if array.ndim == 0 and getattr(array.dtype, "kind", "") == "O":
        raise TypeError(f"{name} is a {type(A).__name__}. Pass a NumPy, Dask or sparse array.")
    return array


def _numbers_of_pandas(table: Any) -> np.ndarray:
    """Columns of mixed or nullable types would come out as objects."""
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    values = np.asarray(table)
    if values.dtype == object and all(dtype.kind in "biuf" for dtype in dtypes):
        return table.to_numpy(float, na_value=np.nan)
    return values


def _from_lists(rows: Sequence[Any], name: str) -> np.ndarray:
    try:
        # np.asarray would drop the masks of rows that have them.
        return np.ma.array(rows) if any(map(np.ma.isMaskedArray, rows)) else np.asarray(rows)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Make them all alike.") from None

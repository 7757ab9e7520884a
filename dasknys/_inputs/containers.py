"""The array and the labels inside an xarray DataArray, an AnnData object or a Dask DataFrame.

None of those libraries is imported here: whoever has such an object has done that.
"""

import contextlib
import math
import uuid
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from distributed import futures_of

from dasknys._display.views import some
from dasknys._inputs import dask_arrays
from dasknys._inputs.axes import Axis, columns_of, rows_of
from dasknys._inputs.labels import Coordinates, is_from
from dasknys._inputs.origin import Origin, origin_of
from dasknys._inputs.stored import Compressed, Dense, Hdf5File, Opener
from dasknys._running import launch


class Contents(NamedTuple):
    array: Any
    origin: Origin


def contents(A: Any, name: str) -> Contents:
    """Anything else is its own array."""
    if is_from(A, "dask") and hasattr(A, "divisions"):
        return _of_dask_frame(A, name)
    array = _of_xarray(A, name) if is_from(A, "xarray") else A
    if hasattr(A, "obs_names") and (array := A.X) is None:
        raise ValueError(f"{name} is an AnnData object with no X. Pass one of its layers.")
    array, origin = _maybe_on_disk(array)
    axes = (rows_of(A), columns_of(A))[: len(getattr(array, "shape", (0, 0)))]
    axes = tuple(own if own.is_known else origin.axis(k) for k, own in enumerate(axes))
    return Contents(array, replace(origin, axes=axes))


def _of_xarray(A: Any, name: str) -> Any:
    if hasattr(A, "data_vars"):
        example = next(iter(A.data_vars), "name")
        raise TypeError(f"{name} is a Dataset. Pass one of its variables, as in ds[{example!r}].")
    array = A.data
    if A.ndim > 2:
        if isinstance(array, da.Array):
            # So that a block is a run of columns. A peer-to-peer rechunk would hold all of A.
            array = array.rechunk(dict.fromkeys(range(2, A.ndim), -1), method="tasks")
        array = array.reshape(A.shape[0], math.prod(A.shape[1:]))
    return array


def _maybe_on_disk(X: Any) -> Contents:
    if is_from(X, "anndata") and hasattr(X, "group"):
        opener, name = _opener_of(X.group)
        array, density = Compressed(opener, name, X.shape, X.format == "csr").lazy()
        return Contents(array, Origin(density=density))
    if is_from(X, "h5py") and getattr(X, "ndim", 0) == 2 and X.name and _has_a_path(X):
        return Contents(Dense(*_opener_of(X), X.shape, X.dtype).lazy(), Origin())
    return Contents(X, origin_of(X))


def _has_a_path(item: Any) -> bool:
    return item.file.driver == "sec2" and Path(item.file.filename).is_file()


def _opener_of(item: Any) -> tuple[Opener, str]:
    if not is_from(item, "h5py") or not _has_a_path(item):
        return partial(contextlib.nullcontext, {item.name: item}), item.name
    item.file.flush()
    return Hdf5File(Path(item.file.filename).absolute()), item.name


def _of_dask_frame(table: Any, name: str) -> Contents:
    """It is read once now, for its index and the lengths of its partitions."""
    frame = table if table.ndim == 2 else table.to_frame()
    if texts := [repr(key) for key, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        raise TypeError(
            f"{name} must hold numbers, and these columns do not: {some(texts)}. Drop them, or "
            "make one the index."
        )
    are_numpys = len(frame.columns) and all(isinstance(each, np.dtype) for each in frame.dtypes)
    dtype = np.result_type(*frame.dtypes) if are_numpys else np.dtype(float)

    frame = frame.optimize(fuse=False)
    client = launch.find_client(None, futures_of(frame))
    # A shuffle puts the rows of a partition in another order each time.
    if any(
        word in type(step).__name__ for step in frame.expr.walk() for word in ("Shuffle", "P2P")
    ):
        frame = frame.persist(scheduler=client)
    graph, keys = dict(frame.__dask_graph__()), frame.__dask_keys__()
    indexes = _indexes(graph, keys, client)

    token, tail = f"values-{uuid.uuid4().hex}", (0,) * (table.ndim - 1)
    for k, key in enumerate(keys):
        graph[token, k, *tail] = Task((token, k, *tail), _values, TaskRef(key), dtype, table.ndim)
    chunks = [tuple(map(len, indexes)), (len(frame.columns),)][: table.ndim]
    array = dask_arrays.from_graph(graph, token, chunks, np.empty((0,) * table.ndim, dtype))
    rows = Axis(Coordinates([indexes[0].append(indexes[1:])]))
    return Contents(array, Origin((rows, columns_of(frame))[: table.ndim]))


def _indexes(graph: dict[Any, Any], keys: list[Any], client: Any) -> list[Any]:
    token = f"index-{uuid.uuid4().hex}"
    tasks: dict[Any, Any] = {
        (token, k): Task((token, k), getattr, TaskRef(key), "index") for k, key in enumerate(keys)
    }
    tasks[token] = Task(token, lambda *each: list(each), *map(TaskRef, tasks))
    return dask.compute(Delayed(token, graph | tasks), scheduler=client)[0]


def _values(partition: Any, dtype: np.dtype, ndim: int) -> np.ndarray:
    is_plain = all(isinstance(each, np.dtype) for each in partition.dtypes)
    values = partition.to_numpy(dtype, **({} if is_plain else {"na_value": np.nan}))
    return values if ndim == 2 else values[:, 0]

"""Go through the rows of X a panel at a time, on this process's threads or where its blocks are."""

import itertools
import math
import operator
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from dask.core import flatten
from dask.delayed import Delayed
from dask.system import cpu_count
from distributed import get_client

import dasknys as dn
from dasknys.estimators._inputs import Array
from dasknys.estimators._threads import one_in_blas

Fill: TypeAlias = Callable[[Array, np.ndarray], None]
# The entries of a panel's kernel, and the most panels in a task.
_PANEL_ENTRIES, _MOST_PANELS = 4_200_000, 16


def height_for(points: Array) -> int:
    """Against these chosen samples. A panel of the samples themselves is copied, so it counts."""
    count, width = points.shape
    stored = points.nnz / count if scipy.sparse.issparse(points) else width
    return max(1024, math.ceil(_PANEL_ENTRIES / max(128, count, stored)))


def spread(X: Array) -> Array:
    """On the workers, if there is a client."""
    return dn.distribute(X) if _has_a_client() and not isinstance(X, da.Array) else X


def taken(X: Array, indices: np.ndarray) -> Array:
    """These rows, as a copy in this process."""
    if not isinstance(X, da.Array):
        return X[indices]
    # Block by block: Dask's own indexing cannot join sparse blocks.
    X = _in_whole_rows(X)
    edges = np.cumsum((0, *X.chunks[0]))
    owners = np.searchsorted(edges, indices, side="right") - 1
    blocks = _blocks(X)
    parts = dask.compute(
        *(
            dask.delayed(_rows_of)(blocks[k], indices[owners == k] - edges[k])
            for k in np.unique(owners)
        )
    )
    stack = scipy.sparse.vstack if scipy.sparse.issparse(parts[0]) else np.concatenate
    return stack(parts)[np.argsort(np.argsort(owners, kind="stable"))]


def summed(
    function: Callable[..., Sequence[Any]], height: int, X: Array, *others: Array
) -> Sequence[Any]:
    """The sums of what `function` returns for each panel of X, with the same rows of the others."""
    if not isinstance(X, da.Array) and X.shape[0] <= height:
        return function(X, *dask.compute(*others))
    if isinstance(X, da.Array):
        X = _in_whole_rows(X)
        # These must outlive the sum: their blocks alone do not keep their futures.
        held = [da.asarray(spread(each)) for each in others]
        aligned = (each.rechunk((X.chunks[0], -1), method="tasks") for each in held)
        blocks = list(zip(X.chunks[0], *map(_blocks, (X, *aligned)), strict=True))
    else:
        blocks = [(X.shape[0], X, *dask.compute(*others))]
    # Once in the graph, with whatever matrices it holds.
    shared, step = dask.delayed([function], traverse=False), _task_height(X, height)
    terms = [
        dask.delayed(_sum_of_panels)(shared, height, top, min(top + step, length), *own)
        for length, *own in blocks
        for top in range(0, length, step)
    ]
    while len(terms) > 1:
        terms = [dask.delayed(_added)(*terms[k : k + 2]) for k in range(0, len(terms), 2)]
    with one_in_blas(), warnings.catch_warnings():
        # An r x r matrix is in the graph, once, so that any worker can redo any part.
        warnings.filterwarnings("ignore", "Sending large graph")
        return terms[0].compute(scheduler=None if isinstance(X, da.Array) else "threads")


def mapped(fill: Fill, height: int, X: Array, width: int, dtype: np.dtype) -> Array:
    """What `fill(panel, out)` writes for each panel, one below the other. It is lazy if X is."""
    mapping = _Mapping(fill, height, width, dtype)
    if not isinstance(X, da.Array):
        return mapping(X, cpu_count())
    X, meta = _in_whole_rows(X), np.empty((0, 0), dtype)
    # By name, or Dask would hash the function's matrices.
    name = f"panels-{uuid.uuid4().hex}"
    return X.map_blocks(mapping, chunks=(X.chunks[0], width), meta=meta, name=name)


@dataclass(frozen=True)
class _Mapping:
    fill: Fill
    height: int
    width: int
    dtype: np.dtype

    def __call__(self, block: Array, threads: int = 1) -> np.ndarray:
        out = np.empty((block.shape[0], self.width), self.dtype)

        def fill(rows: slice) -> None:
            self.fill(_rows_of(block, rows), out[rows])

        panels = _even_panels(len(out), self.height, threads)
        if min(threads, len(panels)) <= 1:
            list(map(fill, panels))
        else:
            with one_in_blas(), ThreadPoolExecutor(threads) as pool:
                list(pool.map(fill, panels))
        return out


def _even_panels(length: int, height: int, threads: int) -> list[slice]:
    """As many for each thread. None is lower than `height`, which would forgo compiled code."""
    count = max(1, length // height)
    count -= count % threads if count > threads else 0
    edges = (length * k // count for k in range(count + 1))
    return [slice(top, bottom) for top, bottom in itertools.pairwise(edges) if top < bottom]


def _task_height(X: Array, height: int) -> int:
    """Enough tasks for every thread."""
    return height * min(_MOST_PANELS, math.ceil(X.shape[0] / height / (4 * cpu_count())))


def _sum_of_panels(
    shared: Sequence[Callable[..., Any]], height: int, top: int, bottom: int, *blocks: Array
) -> Sequence[Any]:
    total = None
    for first in range(top, bottom, height):
        rows = slice(first, min(first + height, bottom))
        terms = shared[0](*(_rows_of(block, rows) for block in blocks))
        total = terms if total is None else list(map(operator.iadd, total, terms))
    return total or ()


def _added(first: Sequence[Any], second: Sequence[Any] | None = None) -> Sequence[Any]:
    return first if second is None else list(map(operator.add, first, second))


def _rows_of(block: Array, rows: Any) -> Array:
    """On the host, where an estimator's small matrices are."""
    is_coo = getattr(block, "format", "") == "coo"
    return dn.to_host((block.tocsr() if is_coo else block)[rows])


def _in_whole_rows(X: da.Array) -> da.Array:
    return X.rechunk({1: -1}, method="tasks")


def _blocks(X: da.Array) -> list[Delayed]:
    if hasattr(X, "to_delayed"):
        return list(X.to_delayed().ravel())
    # The arrays of array.query-planning lack it.
    graph = dict(X.__dask_graph__())
    return [Delayed(key, graph) for key in flatten(X.__dask_keys__())]


def _has_a_client() -> bool:
    try:
        return get_client() is not None
    except ValueError:
        return False

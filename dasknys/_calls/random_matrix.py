"""Ω as a lazy Dask array."""

from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task

from dasknys._blocks import arrays
from dasknys._blocks.omega import Omega
from dasknys._calls.arguments import checked_omega
from dasknys._planning.boxes import spans
from dasknys._planning.planner import positive


def random_matrix(
    n: int,
    r: int,
    *,
    seed: int,
    distribution: str = "auto",
    dtype: Any = np.float64,
    chunks: Any = "auto",
) -> da.Array:
    """The n x r matrix Ω that `sketch` and `nystrom` use for this seed, as a lazy Dask array.

    Entry (i, j) depends on the seed, the distribution, i and j alone, so a smaller matrix is a
    corner of a larger one. `distribution` is "rademacher" (±1), "gaussian" or "uniform", each with
    mean 0 and variance 1; "auto" is Rademacher from r = 32 and Gaussian below.
    """
    n, r = positive("n", n), positive("r", r)
    if seed is None:
        raise TypeError("random_matrix needs an integer seed, such as a result's .seed.")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32; got {np.dtype(dtype)}.")
    return lazy_omega(checked_omega(seed, distribution, r), (n, r), np.empty((0, 0), dtype), chunks)


def lazy_omega(omega: Omega, shape: tuple[int, int], meta: Any, chunks: Any = "auto") -> da.Array:
    """Its blocks are of the kind and dtype of `meta`."""
    chunks = da.core.normalize_chunks(chunks, shape, dtype=meta.dtype)
    on_gpu = arrays.is_cupy(meta)
    name = "omega-" + tokenize(omega.seed, omega.distribution, chunks, meta.dtype, on_gpu)
    layer = {
        (name, i, j): Task((name, i, j), omega.block, rows, cols, meta.dtype, meta)
        for i, rows in enumerate(spans(chunks[0]))
        for j, cols in enumerate(spans(chunks[1]))
    }
    return da.Array(layer, name, chunks, meta=meta)

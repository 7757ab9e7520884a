"""What `PCA` and `TruncatedSVD` share: their inputs, their accuracy and their projections."""

import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from sklearn.utils import check_random_state
from sklearn.utils.sparsefuncs import mean_variance_axis

import dasknys as dn
from dasknys.estimators._inputs import Array

# Integers are not converted, since a copy of bytes would be eight times as large.
ACCEPTED = {
    "accept_sparse": ("csr", "csc"),
    "dtype": [np.float64, np.float32, np.int8, np.uint8, np.int16, np.uint16, np.int32, np.int64],
}
# Up to this many entries, the exact answer costs no time to speak of.
_SMALL = 1_000_000
_SLAB_ENTRIES = 1 << 20


def options_for(estimator: Any, X: Array, *, exact: bool) -> dict[str, Any]:
    """Of `svd` and `pca`. `exact` says that scikit-learn's solver would be."""
    state = estimator.random_state
    seed = 0 if state is None else int(check_random_state(state).randint(2**31 - 1))
    if not exact and math.prod(X.shape) > _SMALL:
        return {"seed": seed}
    return {"seed": seed, "tol": 1e-4 if X.dtype == np.float32 else 1e-7}


def projected(X: Array, W: np.ndarray, mean: np.ndarray | None = None) -> Array:
    """(X - mean) @ W, lazily for a Dask array in any chunks."""
    dtype = np.result_type(X.dtype if X.dtype.kind == "f" else float, W.dtype)
    table = np.column_stack([W, np.zeros(len(W)) if mean is None else mean]).astype(dtype)
    if not isinstance(X, da.Array):
        return _term(X, table)[:, 0]
    parts = da.from_array(table, (X.chunks[1], -1), name=False)
    chunks, meta = {"j": 1, "k": W.shape[1]}, np.empty((0, 0, 0), dtype)
    terms = da.blockwise(_term, "ijk", X, "ij", parts, "jk", adjust_chunks=chunks, meta=meta)
    return terms.sum(axis=1)


def restored(Z: Array, W: np.ndarray, mean: np.ndarray | None = None) -> Array:
    """Z @ W + mean, likewise."""
    if Z.shape[1] != len(W):
        raise ValueError(
            f"X has {Z.shape[1]} columns, and there are {len(W)} components. Pass what transform "
            "gives."
        )
    table = W if mean is None else np.vstack([W, mean])
    if not isinstance(Z, da.Array):
        return _restored([Z], [table])
    Z = Z.rechunk({1: -1}, method="tasks")
    parts = da.from_array(table, (-1, max(1, 16 * _SLAB_ENTRIES // max(Z.chunks[0]))), name=False)
    meta = np.empty((0, 0), np.result_type(Z.dtype, table.dtype))
    return da.blockwise(_restored, "ij", Z, "ik", parts, "tj", meta=meta)


def variances_of(X: Array) -> np.ndarray:
    """Of the columns, with n. It takes one read."""
    if isinstance(X, da.Array):
        heights = X.chunks[0]
        chunks = (1,) * len(heights), X.chunks[1], (2,)
        lazy = X.map_blocks(_moments, chunks=chunks, new_axis=2, meta=np.empty((0, 0, 0)))
        moments = lazy.compute()
    else:
        is_sparse = scipy.sparse.issparse(X)
        height = X.shape[0] if is_sparse else max(256, _SLAB_ENTRIES // X.shape[1])
        slabs = [X] if is_sparse else [X[top : top + height] for top in range(0, len(X), height)]
        heights, moments = [slab.shape[0] for slab in slabs], np.vstack(list(map(_moments, slabs)))
    shares = np.array(heights)[:, None] / X.shape[0]
    means, variances = moments[:, :, 0], moments[:, :, 1]
    between = (means - (shares * means).sum(axis=0)) ** 2
    return (shares * (variances + between)).sum(axis=0)


def _term(block: Array, table: np.ndarray) -> np.ndarray:
    block, W, mean = dn.to_host(block), np.ascontiguousarray(table[:, :-1]), table[:, -1]
    if scipy.sparse.issparse(block):
        product = block @ W - mean @ W
    else:
        # The mean goes first, which keeps the digits of data that lie far from zero.
        height = max(256, _SLAB_ENTRIES // max(1, block.shape[1]))
        tops = range(0, max(1, len(block)), height)
        product = np.vstack([(block[top : top + height] - mean) @ W for top in tops])
    if not np.isfinite(product).all():
        raise ValueError("X contains NaN or infinity. Impute or drop those samples.")
    return product.astype(table.dtype, copy=False)[:, None]


def _restored(Z: Sequence[np.ndarray], table: Sequence[np.ndarray]) -> np.ndarray:
    """Below W, the table may have the mean."""
    W, mean = np.vsplit(table[0], [Z[0].shape[1]])
    return dn.to_host(Z[0]) @ W + mean.sum(axis=0)


def _moments(block: Array) -> np.ndarray:
    """Each column's mean and variance, in an array of 1 x n x 2."""
    block = dn.to_host(block)
    if not block.shape[0]:
        return np.zeros((1, block.shape[1], 2))
    if scipy.sparse.issparse(block):
        block = block if block.format in ("csr", "csc") else block.tocsr()
        return np.column_stack(mean_variance_axis(block, 0))[None].astype(float)
    return np.column_stack([block.mean(axis=0, dtype=float), block.var(axis=0, dtype=float)])[None]

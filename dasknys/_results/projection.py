"""From samples to their scores on principal components, and back."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from dasknys._blocks import arrays
from dasknys._blocks.arrays import DOUBLE, Block
from dasknys._blocks.gpus import on_its_device
from dasknys._blocks.kinds.base import Part, Reading
from dasknys._blocks.kinds.table import kind_of
from dasknys._blocks.steps import MarkGaps, Steps, Vector, standardising
from dasknys._inputs.dask_arrays import blockwise
from dasknys._inputs.devices import to_host
from dasknys._inputs.matrix import Matrix
from dasknys._results.held import HeldMatrix

_BLOCK_ENTRIES = 1 << 22


def scores(
    Y: Matrix, V: HeldMatrix, table: np.ndarray, order: Sequence[int] | None, *, fills: bool
) -> Block:
    """`table` has the mean and the weight of each of X's columns, and `order` its place in Y."""
    blocks, dtype = _in_blocks(Y), np.result_type(Y.dtype, V.meta.dtype)
    loadings, k = _loadings(V, lazy=Y.is_dask), V.boxes[0].shape[1]
    if order is not None:
        loadings, table = loadings[np.argsort(order)], table[np.argsort(order)]
    like_Y = blocks.chunks[1], -1
    operands = [
        (blocks, "ij"),
        (loadings.rechunk(like_Y, method="tasks"), "jk"),
        (da.from_array(table, like_Y, name=False), "jt"),
    ]
    meta = meta_from_array(Y.meta(DOUBLE), 3)
    terms = blockwise(
        _term, "ijk", operands, fills=fills, adjust_chunks={"j": 1, "k": k + 1}, meta=meta
    )
    lazy = terms.sum(axis=1).map_blocks(
        _finished, dtype, chunks=(blocks.chunks[0], k), meta=Y.meta(dtype)
    )
    return lazy if Y.is_dask else lazy.compute(scheduler="threads")


def samples(Z: Matrix, V: HeldMatrix, table: np.ndarray) -> Block:
    """`table` has the mean and the scale of each of X's columns."""
    loadings, dtype = _loadings(V, lazy=Z.is_dask), np.result_type(Z.dtype, V.meta.dtype)
    height = math.ceil(_BLOCK_ENTRIES / max(loadings.chunks[0]))
    operands = [
        (Z.in_row_blocks(height), "ik"),
        (loadings, "jk"),
        (da.from_array(table, (loadings.chunks[0], -1), name=False), "jt"),
    ]
    lazy = blockwise(_restored, "ij", operands, kind=dtype, meta=Z.meta(dtype))
    return lazy if Z.is_dask else lazy.compute(scheduler="threads")


def _in_blocks(Y: Matrix) -> da.Array:
    if Y.is_dask:
        return Y.array
    return Y.in_row_blocks(math.ceil(_BLOCK_ENTRIES / Y.shape[1] / (Y.density or 1)))


def _loadings(V: HeldMatrix, *, lazy: bool) -> da.Array:
    return to_host(V.array()) if lazy else da.from_array(V.gathered(), -1, name=False)


@on_its_device
def _term(block: Block, V: np.ndarray, table: Sequence[np.ndarray], fills: bool) -> Block:
    """Its part of the scores, and in a last column the number of values in each row."""
    block = arrays.plain(arrays.unmasked(block), "Y")
    (m, n), can_shift = block.shape, kind_of(block).can_shift
    out = arrays.zeros((m, V.shape[1] + 1), DOUBLE, block)
    V, own = (arrays.to_device(each.astype(DOUBLE), out) for each in (V, table[0]))
    means, weights = own[:, :1], own[:, 1:]
    steps = standardising(Vector(means, 1), Vector(weights, 1), fills=fills, shifts=can_shift)
    _add_product(block, steps, V, out[:, :-1])
    if not can_shift:
        out[:, :-1] -= (means * weights).T @ V
    out[:, -1] = n
    if fills:
        _add_product(block, [MarkGaps()], arrays.zeros((n, 1), DOUBLE, out) - 1.0, out[:, -1:])
    return out[:, None, :]


def _add_product(block: Block, steps: Steps, V: Block, out: Block) -> None:
    """The steps may have a vector for the columns, and none for the rows."""
    kind, parts = kind_of(block), [Part(slice(0, block.shape[1]), block)]
    reading = Reading(DOUBLE, math.prod(block.shape))
    with arrays.quietly():
        for rows in kind.panel_rows(parts, steps, 1) if 0 not in block.shape else ():
            out[rows, :] += kind.panel(parts, rows, steps, reading).times(V)


@on_its_device
def _finished(sums: Block, dtype: np.dtype) -> Block:
    if not math.isfinite(arrays.largest(sums)):
        raise ValueError(
            "Y holds NaN, a masked entry or infinity. Replace them; or for missing values, pass "
            "missing='mean' to pca()."
        )
    if sums.shape[0] and not float(arrays.namespace(sums).min(sums[:, -1])):
        raise ValueError("A row of Y has no values, and would pass for an average sample. Drop it.")
    return arrays.cast(sums[:, :-1], dtype, copy=True)


@on_its_device
def _restored(
    Z: Sequence[Block], V: Sequence[np.ndarray], table: Sequence[np.ndarray], kind: np.dtype
) -> Block:
    mean, scale = table[0].T
    axes, mean = (arrays.to_device(each, Z[0]) for each in (V[0].T * scale, mean))
    return arrays.cast(arrays.cast(arrays.dense(Z[0]), DOUBLE) @ axes + mean, kind)

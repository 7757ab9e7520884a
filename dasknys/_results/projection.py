"""From samples to their places on principal components or coordinates, and back."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from dasknys._blocks import arrays, task_context
from dasknys._blocks.arrays import DOUBLE, Block
from dasknys._blocks.gpus import on_its_device
from dasknys._blocks.kinds.base import Part, Reading
from dasknys._blocks.kinds.table import kind_of
from dasknys._blocks.steps import MarkGaps, Square, Steps, Vector, standardising
from dasknys._errors import EntryError
from dasknys._inputs import diagnosis
from dasknys._inputs.aligning import align
from dasknys._inputs.axes import Axis
from dasknys._inputs.dask_arrays import blockwise
from dasknys._inputs.following import attach
from dasknys._inputs.matrices import matrix_of
from dasknys._inputs.matrix import Matrix
from dasknys._inputs.origin import Origin
from dasknys._running.threads import on_own_threads

_BLOCK_ENTRIES = 1 << 22
_NOT_FINITE = (
    "Y holds NaN, a masked entry or infinity. Replace them; or for missing values, pass "
    "missing='mean' to pca()."
)


def scores(
    Y: Matrix,
    V: Block,
    table: np.ndarray,
    *,
    fills: bool = False,
    precision: np.dtype = DOUBLE,
    if_not_finite: str = _NOT_FINITE,
) -> Block:
    """`table` has the mean and the weight of each column. They are lazy if Y is."""
    term = functools.partial(_standardised_term, fills=fills, precision=precision)
    dtype = np.result_type(Y.dtype, V.dtype)
    finish = functools.partial(_finished, dtype=dtype, if_not_finite=if_not_finite)
    return _summed_over_columns(Y, [V, table], term, finish, dtype)


def placed(D: Matrix, weights: np.ndarray, offsets: np.ndarray, dtype: np.dtype) -> Block:
    """Return the squares of the dissimilarities D times the weights, plus the offsets."""
    finish = functools.partial(_with_offsets, offsets=offsets, dtype=dtype)
    return _summed_over_columns(D, [weights], _squared_term, finish, dtype)


def _summed_over_columns(
    Y: Matrix,
    tables: Sequence[Block],
    term: Callable[..., Block],
    finish: Callable[[Block], Block],
    dtype: np.dtype,
) -> Block:
    """Each table has a row for each of Y's columns. The result is as wide as the first.

    `term` gets a block of Y and its rows of the tables, and `finish` the sum of such terms.
    """
    if not Y.is_dask:
        try:
            with on_own_threads(0 if Y.on_gpu else Y.array.size):
                return finish(term(Y.array, *tables))
        except EntryError as error:
            raise diagnosis.explained(error, Y, None) from None
    k, like_Y = tables[0].shape[1], (Y.array.chunks[1], -1)
    operands = [(Y.array, "ij")] + [
        (_lazy(table).rechunk(like_Y, method="tasks"), f"j{letter}")
        for table, letter in zip(tables, "klm", strict=False)
    ]
    meta, sides = meta_from_array(Y.meta(DOUBLE), 3), {"j": 1, "k": k + 1}
    terms = blockwise(_in_a_cube, "ijk", operands, term=term, adjust_chunks=sides, meta=meta)
    lazy = terms.sum(axis=1).map_blocks(finish, chunks=(Y.array.chunks[0], k), meta=Y.meta(dtype))
    return attach(Origin((Y.rows.softened(), Axis()), on_gpu=Y.origin.on_gpu), lazy)


def checked_scores(Z: Any, name: str, components: Sequence[str]) -> Matrix:
    """Columns that have the components' names are put in their order."""
    scores = matrix_of(Z, name)
    if scores.shape[1] != len(components):
        raise ValueError(
            f"{name} has {scores.shape[1]:,} columns, and needs a score for each of the "
            f"{len(components):,} components. Pass what transform gives."
        )
    if set(components).isdisjoint(scores.columns.texts()):
        return scores
    order = align(scores.columns, Axis(components), name, "the components")
    return scores if order is None else scores.with_entries(scores.taken(order, axis=1))


def samples(Z: Matrix, V: Block, table: np.ndarray, columns: Axis) -> Block:
    """`table` has the mean and the scale of each of X's `columns`."""
    dtype = np.result_type(Z.dtype, V.dtype)
    if not Z.is_dask:
        return _restored([Z.array], [V], [table], dtype)
    loadings = _lazy(V)
    height = math.ceil(_BLOCK_ENTRIES / max(loadings.chunks[0]))
    operands = [
        (Z.in_row_blocks(height), "ik"),
        (loadings, "jk"),
        (da.from_array(table, (loadings.chunks[0], -1), name=False), "jt"),
    ]
    lazy = blockwise(_restored, "ij", operands, kind=dtype, meta=Z.meta(dtype))
    Origin((Z.rows.softened(), columns.softened()), on_gpu=Z.origin.on_gpu).mark(lazy)
    return lazy


def _lazy(V: Block) -> da.Array:
    return V if isinstance(V, da.Array) else da.from_array(V, -1, name=False)


def _in_a_cube(
    block: Block, first: Block, *others: Sequence[Block], term: Callable[..., Block]
) -> Block:
    return term(block, first, *(table for [table] in others))[:, None, :]


@on_its_device
def _squared_term(block: Block, weights: np.ndarray) -> Block:
    block = arrays.plain(block, "Y")
    values, xp = kind_of(block).stored_values(block), arrays.namespace(block)
    if 0 not in values.shape and -float(xp.min(values)) > 1e-6 * arrays.largest(values):
        problem = "Y has negative entries, whose signs squaring would lose. Pass dissimilarities."
        raise EntryError(problem, "negative")
    out = arrays.zeros((block.shape[0], weights.shape[1] + 1), DOUBLE, block)
    _add_product(block, [Square()], arrays.to_device(weights, out), out[:, :-1])
    out[:, -1] = block.shape[1]
    return out


@on_its_device
def _with_offsets(sums: Block, offsets: np.ndarray, dtype: np.dtype) -> Block:
    sums = _finished(sums, DOUBLE, "Y holds NaN or infinity. Replace those values.")
    return arrays.cast(sums + arrays.to_device(offsets, sums), dtype)


@on_its_device
def _standardised_term(
    block: Block, V: np.ndarray, table: np.ndarray, fills: bool, precision: np.dtype
) -> Block:
    """Return its part of the scores, and in a last column the number of values in each row."""
    block = arrays.plain(arrays.unmasked(block), "Y")
    (m, n), can_shift = block.shape, kind_of(block).can_shift
    out = arrays.zeros((m, V.shape[1] + 1), precision, block)
    V, own = (arrays.to_device(each, out) for each in (V.astype(precision), table))
    means, weights = own[:, :1], own[:, 1:]
    steps = standardising(Vector(means, 1), Vector(weights, 1), fills=fills, shifts=can_shift)
    if not fills and (table[:, 1] == 1).all():
        steps = steps[:-1]
    _add_product(block, steps, V, out[:, :-1])
    if not can_shift:
        out[:, :-1] -= arrays.cast(means * weights, precision).T @ V
    out[:, -1] = n
    if fills:
        _add_product(block, [MarkGaps()], arrays.zeros((n, 1), precision, out) - 1.0, out[:, -1:])
    return out


def _add_product(block: Block, steps: Steps, V: Block, out: Block) -> None:
    """The steps may have a vector for the columns, and none for the rows."""
    kind, parts = kind_of(block), [Part(slice(0, block.shape[1]), block)]
    reading = Reading(np.dtype(f"f{arrays.itemsize(V)}"), math.prod(block.shape))

    def add(rows: slice) -> None:
        with arrays.quietly():
            out[rows, :] += kind.panel(parts, rows, steps, reading).times(V)

    if 0 not in block.shape:
        task_context.each(add, kind.panel_rows(parts, steps, task_context.current().threads))


@on_its_device
def _finished(sums: Block, dtype: np.dtype, if_not_finite: str) -> Block:
    if not math.isfinite(arrays.largest(sums)):
        raise EntryError(if_not_finite, "not finite")
    if sums.shape[0] and not float(arrays.namespace(sums).min(sums[:, -1])):
        raise ValueError("A row of Y has no values, and would pass for an average sample. Drop it.")
    return arrays.cast(sums[:, :-1], dtype, copy=True)


@on_its_device
def _restored(
    Z: Sequence[Block], V: Sequence[np.ndarray], table: Sequence[np.ndarray], kind: np.dtype
) -> Block:
    mean, scale = table[0].T
    axes, mean = (arrays.to_device(each.astype(kind), Z[0]) for each in (V[0].T * scale, mean))
    restored = arrays.cast(arrays.dense(Z[0]), kind) @ axes
    restored += mean
    return restored

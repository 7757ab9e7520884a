"""Distances between the rows `x` and the rows `y`, from which kernels and metrics are made."""

from collections.abc import Callable

import numpy as np

from dasknys._blocks import arrays, compiling
from dasknys._blocks.arrays import Block

# An entry whose rounding error could exceed this many eps is recomputed from differences.
TOLERATED_ROUNDING = 256


def canonical_rows(rows: Block) -> Block:
    from scipy.sparse import csr_array

    return arrays.summed_once(csr_array(rows))


def both(convert: Callable[[Block], Block], x: Block, y: Block) -> tuple[Block, Block]:
    converted = convert(x)
    return converted, converted if y is x else convert(y)


def median(rows: Block) -> Block:
    """Of a sample. A few far points would drag a mean away from all the others."""
    sample = rows[:: max(1, rows.shape[0] // 16), :]
    return arrays.namespace(rows).sort(sample, axis=0)[sample.shape[0] // 2, :]


def euclidean(x: Block, y: Block) -> Block:
    """By a product; but from their differences for close pairs, where its root would be noise."""
    u, v = x, y
    if not arrays.is_sparse(x):
        centre = median(x)
        u, v = both(lambda rows: rows - centre, x, y)
    own_u, own_v = both(arrays.squared_lengths, u, v)
    squares = arrays.dense(u @ (v * -2.0).T)
    squares += own_u[:, None]
    squares += own_v[None, :]
    xp = arrays.namespace(squares)
    i, j = map(arrays.to_host, xp.nonzero(squares < own_u[:, None] * (2 / TOLERATED_ROUNDING)))
    if len(i):
        arrays.put(squares, i, j, squared_distances(x, y, i, j))
    return xp.sqrt(squares)


def squared_distances(x: Block, y: Block, i: np.ndarray, j: np.ndarray) -> Block:
    width = x.nnz // x.shape[0] + 1 if arrays.is_sparse(x) else x.shape[1]
    batch = max(1, (1 << 20) // width)
    parts = []
    for pairs in arrays.runs(len(i), batch):
        parts.append(arrays.squared_lengths(arrays.take(x, i[pairs]) - arrays.take(y, j[pairs])))
    return arrays.concatenate(parts)


def manhattan(x: Block, y: Block) -> Block:
    if arrays.is_sparse(x) and compiling.pays(x.nnz * y.shape[0], in_any_call=True):
        from dasknys._blocks.kernels.sparse_points import manhattan as merged

        return merged(x, y)
    if arrays.is_sparse(x):
        used = np.union1d(x.indices, y.indices)
        parts = (used[run] for run in arrays.runs(len(used), 1024))
        terms = (manhattan(x[:, cols].toarray(), y[:, cols].toarray()) for cols in parts)
        return sum(terms, np.zeros((x.shape[0], y.shape[0])))
    if arrays.on_host(x):
        from scipy.spatial.distance import cdist

        return cdist(x, y, "cityblock")
    total = abs(x[:, :1] - y[:, :1].T)
    for k in range(1, x.shape[1]):
        total += abs(x[:, k : k + 1] - y[:, k : k + 1].T)
    return total

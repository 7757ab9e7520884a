"""Manhattan distances between sparse points, which SciPy does not offer."""

from typing import Any

import numpy as np
from numba import types

from dasknys._blocks.arrays import Block
from dasknys._blocks.simd.jit import compiled

_ROWS = types.Tuple([types.float64[::1], types.int64[::1], types.int64[::1]])


@compiled(types.void(_ROWS, _ROWS, types.float64[:, ::1]))
def _merge(x: Any, y: Any, out: Any) -> None:
    x_values, x_columns, x_starts = x
    y_values, y_columns, y_starts = y
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            a, a_end, b, b_end = x_starts[i], x_starts[i + 1], y_starts[j], y_starts[j + 1]
            total = 0.0
            while a < a_end or b < b_end:
                in_x = a < a_end and (b == b_end or x_columns[a] <= y_columns[b])
                in_y = b < b_end and (a == a_end or y_columns[b] <= x_columns[a])
                total += abs((x_values[a] if in_x else 0.0) - (y_values[b] if in_y else 0.0))
                a += in_x
                b += in_y
            out[i, j] = total


def manhattan(x: Block, y: Block) -> np.ndarray:
    """Of CSR arrays whose columns are sorted."""
    out = np.empty((x.shape[0], y.shape[0]))
    both = [
        (rows.data.astype(float), rows.indices.astype(np.int64), rows.indptr.astype(np.int64))
        for rows in (x, y)
    ]
    _merge(*both, out)
    return out

"""Multiply the squares of a block's entries by a few columns, with no copy of the block.

BLAS would need the squares in memory, and would then spend most of its time packing them.
X and `out` have one vector in each row.
"""

from typing import Any

import numpy as np

from dasknys._blocks.simd.jit import compiled_on_demand, inlined
from dasknys._blocks.simd.registers import VECTOR_BYTES, filled, load, store


@inlined
def _square(entry: Any, like: Any) -> Any:
    value = like.dtype.type(entry)
    return filled(value * value)


@compiled_on_demand
def add_by_rows(block: Any, X: Any, out: Any) -> None:
    """Three rows at a time share each vector of X. `out` has two rows to spare."""
    X_at, out_at, last = np.intp(X.ctypes.data), np.intp(out.ctypes.data), len(block) - 1
    for i in range(0, len(block), 3):
        at = out_at + i * VECTOR_BYTES
        a, b, c = load(X, at), load(X, at + VECTOR_BYTES), load(X, at + 2 * VECTOR_BYTES)
        first, second, third = block[i], block[min(i + 1, last)], block[min(i + 2, last)]
        for k in range(block.shape[1]):
            x = load(X, X_at + k * VECTOR_BYTES)
            a = a + _square(first[k], X) * x
            b = b + _square(second[k], X) * x
            c = c + _square(third[k], X) * x
        store(at, a)
        store(at + VECTOR_BYTES, b)
        store(at + 2 * VECTOR_BYTES, c)


@compiled_on_demand
def add_by_columns(columns: Any, X: Any, out: Any) -> None:
    """`columns` is the block's transpose. Four of them at a time share each vector of `out`."""
    X_at, out_at, last = np.intp(X.ctypes.data), np.intp(out.ctypes.data), len(columns) - 1
    zero = filled(X.dtype.type(0))
    for k in range(0, len(columns), 4):
        at = X_at + k * VECTOR_BYTES
        a = load(X, at)
        b = load(X, at + VECTOR_BYTES) if k + 1 <= last else zero
        c = load(X, at + 2 * VECTOR_BYTES) if k + 2 <= last else zero
        d = load(X, at + 3 * VECTOR_BYTES) if k + 3 <= last else zero
        first, second = columns[k], columns[min(k + 1, last)]
        third, fourth = columns[min(k + 2, last)], columns[min(k + 3, last)]
        for i in range(columns.shape[1]):
            total = load(X, out_at + i * VECTOR_BYTES) + _square(first[i], X) * a
            total = total + _square(second[i], X) * b + _square(third[i], X) * c
            store(out_at + i * VECTOR_BYTES, total + _square(fourth[i], X) * d)

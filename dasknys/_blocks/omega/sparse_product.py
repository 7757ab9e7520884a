"""out += A @ S for a dense A and an S with few entries in each row.

A vector of A's rows is read once. Each of its columns is added to the running sums that S's row
names, with no branch that depends on the data.
"""

from typing import Any

import numpy as np
from numba import types

from dasknys._blocks.arrays import Block
from dasknys._blocks.simd.alignment import aligned_scratch
from dasknys._blocks.simd.jit import compiled
from dasknys._blocks.simd.lanes import STEP, pack, write_out
from dasknys._blocks.simd.registers import VECTOR_BYTES, filled, lanes_of, load, prefetch, store


def _signature(dtype: Any) -> Any:
    block, indices = types.Array(dtype, 2, "A", readonly=True), types.int32[::1]
    return types.void(block, indices, indices, dtype[::1], dtype[:, :], dtype[::1])


@compiled(_signature(types.float64), _signature(types.float32))
def _multiply(A: Any, starts: Any, columns: Any, values: Any, out: Any, scratch: Any) -> None:
    (height, width), r, lanes = A.shape, out.shape[1], lanes_of(A)
    packed, sums = scratch[: STEP * lanes], scratch[STEP * lanes :][: r * lanes]
    packed_at, sums_at = np.intp(packed.ctypes.data), np.intp(sums.ctypes.data)
    by_rows = abs(A.strides[1]) <= abs(A.strides[0])
    run_stride = A.strides[0] if by_rows else A.strides[1]

    for row in range(0, height, lanes):
        sums[:] = 0
        for left in range(0, width, STEP):
            pack(A, row, left, packed)
            # The piece after next, in contiguous runs, is fetched while this one is added.
            ahead = np.intp(A.ctypes.data) + row * A.strides[0] + (left + 2 * STEP) * A.strides[1]
            for c in range(min(STEP, width - left)):
                for run in range(c, lanes if by_rows else STEP, STEP):
                    for line in (31, 95, 159):
                        prefetch(ahead + run * run_stride + line)
                x = load(A, packed_at + c * VECTOR_BYTES)
                for k in range(np.uint32(starts[left + c]), np.uint32(starts[left + c + 1])):
                    if columns[k] >= r:
                        break
                    at = sums_at + np.intp(columns[k]) * VECTOR_BYTES
                    store(at, load(A, at) + x * filled(values[k]))
        write_out(sums, out, row)


def multiply(A: np.ndarray, S: Block, offset: int, out: np.ndarray) -> None:
    """With the first columns of S, from row `offset` on. S is CSR, and its columns are sorted."""
    if offset + A.shape[1] > S.shape[0] or len(out) != len(A):
        raise IndexError(f"Blocks of shapes {A.shape} and {out.shape} do not match {S.shape}.")
    scratch = aligned_scratch(STEP + out.shape[1], out.dtype)
    _multiply(A, S.indptr[offset:], S.indices, S.data, out, scratch)

"""Turn some rows of a block into one vector for each column, and back again."""

from typing import Any

import numpy as np

from dasknys._blocks.simd.jit import inlined
from dasknys._blocks.simd.registers import VECTOR_BYTES, lanes_of, load, load_columns, store

# The columns that are packed at a time.
STEP = 20


@inlined
def pack(A: Any, row: int, column: int, packed: Any) -> None:
    """Copy STEP columns into one vector each, with zeros for whatever lies outside A."""
    lanes = lanes_of(A)
    itemsize = VECTOR_BYTES // lanes
    source = np.intp(A.ctypes.data) + row * A.strides[0] + column * A.strides[1]
    target = np.intp(packed.ctypes.data)
    inside = row + lanes <= A.shape[0] and 0 <= column <= A.shape[1] - STEP
    if inside and A.strides[1] == itemsize:
        for c in range(0, STEP, 4):
            four = load_columns(A, source + c * itemsize, A.strides[0])
            for k in range(4):
                store(target + (c + k) * VECTOR_BYTES, four[k])
    elif inside and A.strides[0] == itemsize:
        for c in range(STEP):
            store(target + c * VECTOR_BYTES, load(A, source + c * A.strides[1]))
    else:
        packed[:] = 0
        for lane in range(min(lanes, A.shape[0] - row)):
            for c in range(max(0, -column), min(STEP, A.shape[1] - column)):
                packed[c * lanes + lane] = A[row + lane, column + c]


@inlined
def write_out(sums: Any, out: Any, row: int) -> None:
    """Add the sums, a vector for each column, to the rows of `out` from `row` on."""
    lanes, (height, r) = lanes_of(out), out.shape
    itemsize, done = VECTOR_BYTES // lanes, 0
    if row + lanes <= height and out.strides[1] == itemsize:
        done = r - r % lanes
        for lane in range(0, lanes, 4):
            source = np.intp(sums.ctypes.data) + lane * itemsize
            target = np.intp(out.ctypes.data) + (row + lane) * out.strides[0]
            for c in range(0, done, lanes):
                four = load_columns(out, source + c * VECTOR_BYTES, VECTOR_BYTES)
                for k in range(4):
                    at = target + k * out.strides[0] + c * itemsize
                    store(at, load(out, at) + four[k])
    for c in range(done, r):
        for lane in range(min(lanes, height - row)):
            out[row + lane, c] += sums[c * lanes + lane]

"""Multiply a block of short rows as it is shifted, with no copy beyond a slab in the cache.

BLAS would need the shifted rows in memory, and would then pack them again. Here each slab is
shifted straight into the layout that the products read, and the next is fetched while they run.
"""

from typing import Any

import numpy as np

from dasknys._blocks.simd import microkernel
from dasknys._blocks.simd.alignment import aligned_scratch
from dasknys._blocks.simd.jit import compiled_on_demand, inlined
from dasknys._blocks.simd.microkernel import MOST_REGISTERS, REGISTER_BYTES, ROWS, add_block
from dasknys._blocks.simd.shifting import Shifted, write_line

# The rows of a slab. A strip of it, as wide as a block of sums, stays in the L1 cache.
_SLAB_ROWS = 16 * ROWS
_CACHE_LINE = 64
# With longer rows, a slab and a Gram matrix outgrow the L2 cache, and BLAS is as fast.
_MOST_ROW_BYTES = 4096 if REGISTER_BYTES == 64 else 3072


def is_faster_than_blas(length: int, dtype: np.dtype) -> bool:
    return microkernel.SUITS_THIS_CPU and length * dtype.itemsize <= _MOST_ROW_BYTES


def product(rows: Shifted, X: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return P X, where P has these rows."""
    (count, length), width = _shape(rows), X.shape[1]
    out = _padded(count, width, dtype)
    _add_product(rows, _slab(length, dtype), _operand(X, length, dtype), out)
    return out[:count, :width]


def transposed_product(rows: Shifted, Y: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return PᵀY."""
    (count, length), width = _shape(rows), Y.shape[1]
    out = _padded(length, width, dtype)
    _add_transposed_product(rows, _slab(length, dtype), _operand(Y, count, dtype), out)
    return out[:length, :width]


def add_gram(rows: Shifted, dtype: np.dtype, total: np.ndarray) -> np.ndarray:
    """Add a matrix whose symmetric part is PᵀP, and return the sums of P's columns."""
    _, length = _shape(rows)
    gram, sums = _padded(length, length, dtype), _padded(1, length, dtype)
    _add_gram(rows, _slab(length, dtype), np.ones(1, dtype), gram, sums, total)
    return sums[0, :length]


def _shape(rows: Shifted) -> tuple[int, int]:
    return rows[1].shape[1], rows[2].shape[1]


def _operand(X: np.ndarray, height: int, dtype: np.dtype) -> np.ndarray:
    padded = _padded(height, X.shape[1], dtype)
    padded[:height, : X.shape[1]] = X
    return padded


def _slab(length: int, dtype: np.dtype) -> np.ndarray:
    # Its columns are also read ROWS at a time. An odd number of cache lines spreads its rows over
    # all the cache's sets.
    per_line = _CACHE_LINE // dtype.itemsize
    return _padded(_SLAB_ROWS, (-(-(length + ROWS) // per_line) | 1) * per_line, dtype)


def _padded(height: int, width: int, dtype: np.dtype) -> np.ndarray:
    """Return zeros, with whole blocks of rows and whole cache lines in each row."""
    per_line = _CACHE_LINE // dtype.itemsize
    height, lines = -(-height // ROWS) * ROWS, -(-width // per_line)
    room = aligned_scratch(height * lines // 2, dtype)
    room[:] = 0
    return room.reshape(height, lines * per_line)


@inlined
def _fill(rows: Any, top: int, slab: Any) -> int:
    """Shift the rows from `top` on into the slab. Return how many there were."""
    height = min(len(slab), rows[1].shape[1] - top)
    for i in range(height):
        write_line(rows, top + i, slab[i])
    return height


@inlined
def _next_slab(rows: Any, top: int, steps: int) -> tuple[int, int]:
    """Return where it begins, and a stride that covers it in so many steps."""
    (flat, stride, _, _), _, inner = rows
    row_bytes = stride * flat.itemsize
    start = np.intp(flat.ctypes.data) + (top + _SLAB_ROWS) * row_bytes
    has_wide_gaps = stride > 2 * inner.shape[1]
    return start, 0 if has_wide_gaps else min(1 + _SLAB_ROWS * row_bytes // steps, _CACHE_LINE)


@inlined
def _place(matrix: Any, row: int, register: int) -> tuple[int, int]:
    stride = matrix.strides[0]
    return np.intp(matrix.ctypes.data) + row * stride + register * REGISTER_BYTES, stride


@inlined
def _columns(slab: Any, first: int) -> tuple[int, int, int]:
    """Return those from `first` on, as the rows of a left operand."""
    return np.intp(slab.ctypes.data) + first * slab.itemsize, slab.itemsize, slab.strides[0]


@inlined
def _strip(k: int, strips: int, registers: int) -> tuple[int, int]:
    """The strips are equally wide, since a narrow one cannot keep the processor busy."""
    return k * registers // strips, (k + 1) * registers // strips


@compiled_on_demand
def _add_product(rows: Any, slab: Any, X: Any, out: Any) -> None:
    count, length = rows[1].shape[1], rows[2].shape[1]
    registers = X.strides[0] // REGISTER_BYTES
    strips = -(-registers // MOST_REGISTERS)
    for top in range(0, count, _SLAB_ROWS):
        height = _fill(rows, top, slab)
        ahead, step = _next_slab(rows, top, strips * length * _SLAB_ROWS // ROWS)
        for strip in range(strips):
            first, stop = _strip(strip, strips, registers)
            for i in range(0, height, ROWS):
                left = *_place(slab, i, 0), slab.itemsize
                right, target = _place(X, 0, first), _place(out, top + i, first)
                add_block(slab, stop - first, length, left, right, target, (ahead, step))
                ahead += length * step


@compiled_on_demand
def _add_transposed_product(rows: Any, slab: Any, Y: Any, out: Any) -> None:
    count, length = rows[1].shape[1], rows[2].shape[1]
    registers = Y.strides[0] // REGISTER_BYTES
    strips = -(-registers // MOST_REGISTERS)
    for top in range(0, count, _SLAB_ROWS):
        height = _fill(rows, top, slab)
        ahead, step = _next_slab(rows, top, strips * length * _SLAB_ROWS // ROWS)
        for strip in range(strips):
            first, stop = _strip(strip, strips, registers)
            for i in range(0, length, ROWS):
                right, target = _place(Y, top, first), _place(out, i, first)
                add_block(
                    slab, stop - first, height, _columns(slab, i), right, target, (ahead, step)
                )
                ahead += height * step


@compiled_on_demand
def _add_gram(rows: Any, slab: Any, one: Any, gram: Any, sums: Any, total: Any) -> None:
    count, length = rows[1].shape[1], rows[2].shape[1]
    lanes = REGISTER_BYTES // slab.itemsize
    registers = -(-length // lanes)
    blocks = 1 + length * registers // (2 * ROWS * MOST_REGISTERS)
    ones = np.intp(one.ctypes.data), 0, 0
    for top in range(0, count, _SLAB_ROWS):
        height = _fill(rows, top, slab)
        ahead, step = _next_slab(rows, top, blocks * _SLAB_ROWS)
        for stop in range(registers, 0, -MOST_REGISTERS):
            start = max(0, stop - MOST_REGISTERS)
            right, target = _place(slab, 0, start), _place(sums, 0, start)
            add_block(slab, stop - start, height, ones, right, target, (ahead, 0))
            for i in range(0, min(length, stop * lanes), ROWS):
                # Whatever lies wholly left of the diagonal is skipped.
                first = max(start, i // lanes)
                right, target = _place(slab, 0, first), _place(gram, i, first)
                add_block(
                    slab, stop - first, height, _columns(slab, i), right, target, (ahead, step)
                )
                ahead += height * step
    for i in range(length):
        total[i, i] += gram[i, i]
        for j in range(i + 1, length):
            total[i, j] += 2 * np.float64(gram[i, j])

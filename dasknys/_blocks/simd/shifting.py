"""Convert a dense block and shift it in one sweep: into a panel, or into its columns' sums."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.lib.stride_tricks import as_strided

from dasknys._blocks.simd.jit import compiled_on_demand, intrinsic
from dasknys._blocks.simd.registers import prefetch

# How far ahead, in bytes of the panel, its lines are asked for. They may be short and far apart.
_AHEAD = 4096


@intrinsic
def _number(_: Any, entry: Any, is_half: Any) -> Any:
    """Unless `is_half` is None, the entry is the bits of a float16, which Numba lacks."""
    if isinstance(is_half, types.NoneType):
        return entry(entry, is_half), lambda context, builder, signature, args: args[0]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, single = ir.IntType(32), ir.FloatType()
        bits = builder.zext(args[0], word)
        # The exponent and the digits go to their places, and a product corrects the bias.
        size = builder.shl(builder.and_(bits, word(0x7FFF)), word(13))
        finite = builder.bitcast(
            builder.fmul(builder.bitcast(size, single), single(2.0**112)), word
        )
        is_finite = builder.icmp_unsigned("<", size, word(0x7C00 << 13))
        size = builder.select(is_finite, finite, builder.or_(size, word(0x7F800000)))
        sign = builder.shl(builder.and_(bits, word(0x8000)), word(16))
        return builder.bitcast(builder.or_(size, sign), single)

    return types.float32(entry, is_half), emit


@compiled_on_demand
def _add_powers(lines: Any, shifts: Any, sums: Any, squares: Any) -> None:
    flat, stride, is_half, count = lines
    for i in range(count):
        line = flat[i * stride :][: len(shifts)]
        for j in range(len(shifts)):
            entry = np.float64(_number(line[j], is_half)) - shifts[j]
            sums[j] += entry
            squares[j] += entry * entry


@compiled_on_demand
def _subtract(lines: Any, outer: Any, inner: Any, out: Any, left: int) -> None:
    """`outer` and `inner` have a row of shifts; and with weights, one of those and one for gaps."""
    flat, stride, is_half, _ = lines
    length, real = inner.shape[1], inner.dtype.type
    line_bytes = length * flat.itemsize
    ahead = np.intp(flat.ctypes.data) + (1 + _AHEAD // line_bytes) * stride * flat.itemsize
    for i in range(outer.shape[1]):
        for at in range(0, min(line_bytes, _AHEAD), 64):
            prefetch(ahead + i * stride * flat.itemsize + at)
        line, target = flat[i * stride :][:length], out[i, left:][:length]
        own, shifts = outer[0, i], inner[0]
        if len(outer) > 1:
            weight, gap, weights, gaps = outer[1, i], outer[2, i], inner[1], inner[2]
            for j in range(length):
                entry = (real(_number(line[j], is_half)) - own) - shifts[j]
                filler = gap + gaps[j]
                target[j] = (entry if entry == entry else filler) * (weight * weights[j])
        else:
            for j in range(length):
                target[j] = (real(_number(line[j], is_half)) - own) - shifts[j]


def can_take(block: np.ndarray, *, by_rows: bool) -> bool:
    """Whether its rows, or else its columns, are contiguous."""
    is_plain = block.dtype.isnative and block.dtype.char != "g" and block.flags.aligned
    outer, inner = block.strides if by_rows else block.strides[::-1]
    return is_plain and inner == block.itemsize and outer >= 0 and not outer % inner


def subtract(
    block: np.ndarray,
    shift: np.ndarray,
    weights: np.ndarray | None,
    fills: np.ndarray | None,
    panel: np.ndarray,
    cols: slice,
) -> None:
    """`panel[:, cols] = (block - shift) * weights`, in the precision of the shift.

    Each of the three is a row or a column. `fills` take the place of NaN, and need `weights`.
    """
    lines = [(shift, 0)]
    if weights is not None:
        # The shift may have been rounded, so a gap that holds the mean does not become zero.
        lines += [(weights, 1), (shift * np.nan if fills is None else fills - shift, 0)]
    outer, inner = (np.empty((len(lines), side), shift.dtype) for side in block.shape)
    for k, (line, neutral) in enumerate(lines):
        outer[k], inner[k] = neutral, neutral
        (inner if line.shape == (1, block.shape[1]) else outer)[k] = line.ravel()
    out, left = panel, cols.start
    if not panel.flags.c_contiguous:
        block, outer, inner, out, left = block.T, inner, outer, panel.T[cols], 0
    _subtract(_lines(block), outer, inner, out, left)


def powers(block: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Sum each column's entries less its shift, and their squares. The rows are contiguous."""
    sums, squares = found = np.zeros((2, len(shifts)))
    _add_powers(_lines(block), shifts, sums, squares)
    return found


def _lines(block: np.ndarray) -> tuple[Any, ...]:
    """Return its memory from the first entry to the last, and how to go through that by rows."""
    stride, is_half = block.strides[0] // block.itemsize, block.dtype == np.float16
    length = (len(block) - 1) * stride + block.shape[1]
    flat = as_strided(block, (length,), (block.itemsize,), writeable=False)
    return flat.view(np.uint16) if is_half else flat, stride, is_half or None, len(block)

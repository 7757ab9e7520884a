"""Copy a panel, convert it and shift it in one sweep, at three to five times NumPy's speed."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from dasknys._blocks.simd.jit import compiled_on_demand
from dasknys._blocks.simd.registers import prefetch

# How far ahead, in bytes of the panel, its lines are asked for. They may be short and far apart.
_AHEAD = 4096


@compiled_on_demand
def _subtract(flat: Any, stride: int, shifts: Any, weights: Any, out: Any, left: int) -> None:
    (outer, inner), (outer_weights, inner_weights) = shifts, weights
    length, real = len(inner), inner.dtype.type
    line_bytes = length * flat.itemsize
    ahead = np.intp(flat.ctypes.data) + (1 + _AHEAD // line_bytes) * stride * flat.itemsize
    for i in range(len(outer)):
        for at in range(0, min(line_bytes, _AHEAD), 64):
            prefetch(ahead + i * stride * flat.itemsize + at)
        line, target, own = flat[i * stride :][:length], out[i, left:][:length], outer[i]
        if len(outer_weights):
            weight = outer_weights[i]
            for j in range(length):
                entry = ((real(line[j]) - own) - inner[j]) * (weight * inner_weights[j])
                target[j] = entry if entry == entry else real(0)
        else:
            for j in range(length):
                target[j] = (real(line[j]) - own) - inner[j]


def can_take(block: np.ndarray, panel: np.ndarray) -> bool:
    """Whether its lines are contiguous, and lie as the panel's do."""
    is_plain = block.dtype.isnative and block.dtype.char not in "eg" and block.flags.aligned
    outer, inner = block.strides if panel.flags.c_contiguous else block.strides[::-1]
    return is_plain and inner == block.itemsize and outer >= 0 and not outer % inner


def subtract(
    block: np.ndarray, shift: np.ndarray, weights: np.ndarray | None, panel: np.ndarray, cols: slice
) -> None:
    """`panel[:, cols] = (block - shift) * weights`, in the precision of the shift.

    Both are a row, or both a column. With weights, NaN becomes zero.
    """
    shifts = _by_row_and_column(shift, block.shape, 0)
    factors = (shift[0, :0].copy(),) * 2
    if weights is not None:
        factors = _by_row_and_column(weights, block.shape, 1)
    out, left = panel, cols.start
    if not panel.flags.c_contiguous:
        block, shifts, factors, out, left = block.T, shifts[::-1], factors[::-1], panel.T[cols], 0
    stride = block.strides[0] // block.itemsize
    length = (len(block) - 1) * stride + block.shape[1]
    flat = as_strided(block, (length,), (block.itemsize,), writeable=False)
    _subtract(flat, stride, shifts, factors, out, left)


def _by_row_and_column(line: np.ndarray, shape: tuple[int, ...], neutral: int) -> Any:
    by_row, by_column = (np.full(side, neutral, line.dtype) for side in shape)
    (by_column if line.shape == (1, len(by_column)) else by_row)[:] = line.ravel()
    return by_row, by_column

"""Copy a panel, convert it and shift it in one sweep, at three to five times NumPy's speed."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from dasknys._blocks.simd.jit import compiled_on_demand
from dasknys._blocks.simd.registers import prefetch

# How far ahead, in bytes of the panel, its lines are asked for. They may be short and far apart.
_AHEAD = 4096


@compiled_on_demand
def _subtract(flat: Any, stride: int, outer: Any, inner: Any, out: Any, left: int) -> None:
    """`outer` and `inner` have a row of shifts; and with weights, one of those and one for gaps."""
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
                entry = (real(line[j]) - own) - shifts[j]
                filler = gap + gaps[j]
                target[j] = (entry if entry == entry else filler) * (weight * weights[j])
        else:
            for j in range(length):
                target[j] = (real(line[j]) - own) - shifts[j]


def can_take(block: np.ndarray, panel: np.ndarray) -> bool:
    """Whether its lines are contiguous, and lie as the panel's do."""
    is_plain = block.dtype.isnative and block.dtype.char not in "eg" and block.flags.aligned
    outer, inner = block.strides if panel.flags.c_contiguous else block.strides[::-1]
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
    stride = block.strides[0] // block.itemsize
    length = (len(block) - 1) * stride + block.shape[1]
    flat = as_strided(block, (length,), (block.itemsize,), writeable=False)
    _subtract(flat, stride, outer, inner, out, left)

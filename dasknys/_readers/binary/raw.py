"""Files of bare numbers, with no header to say their type, order or shape."""

import math
import re
from pathlib import Path

import numpy as np

from dasknys._readers.binary.on_disk import RawFile
from dasknys._readers.found import Found, condensed_advice, condensed_side
from dasknys._readers.options import Options

_SAMPLE = 1 << 18


def read(path: Path, options: Options) -> Found:
    """By default column-major float64, as the paper's code writes."""
    dtype, size = np.dtype(options.dtype or "<f8"), path.stat().st_size
    count, rest = divmod(size, dtype.itemsize)
    shape = options.shape or (math.isqrt(count),) * 2
    side = None if rest else condensed_side([count])
    if shape == (side, side) and options.shape:
        shape = 1, count
    if rest or not count or math.prod(shape) != count:
        advice = f" {condensed_advice(side)}" if side else ""
        if side and re.search(r"\.(m?dist|mibs|king)\.bin$", path.name):
            advice += " Not if PLINK wrote it, in another order: then put its .id file beside it."
        expected = "{:,} x {:,}".format(*shape) if options.shape else "square"
        raise ValueError(
            f"its {size:,} bytes are not a {expected} matrix of {dtype}. Pass the right "
            f"shape=(rows, columns) and dtype=.{advice}"
        )
    sample = np.fromfile(path, dtype, min(count, _SAMPLE))
    if options.dtype is None and (other := _other_type(sample)):
        raise ValueError(
            f"its bytes look like {other}, and not like float64. Say which they are with dtype=."
        )
    if options.order is None and _looks_row_major(sample, shape):
        raise ValueError(
            "its values look as if written row by row, and by default they are taken column by "
            "column. Pass order='C' for rows, or order='F' for columns."
        )
    blocks = RawFile(path, 0, shape, dtype, column_major=options.order != "C")
    return blocks.found(options.chunks if shape == (options.shape or shape) else -1)


def _other_type(doubles: np.ndarray) -> str | None:
    with np.errstate(all="ignore"):
        sizes = abs(doubles[doubles != 0])
        if len(sizes) and np.mean(sizes < 1e-300) > 0.9:
            return "integers, or big-endian numbers"
        if np.mean(np.r_[0, sizes > 1e100]) > 0.1 and np.mean(np.r_[0, sizes < 1e-100]) > 0.1:
            return "another type, or big-endian numbers"
        # The low half of a double is noise as a float32, and that of two singles is like the high.
        low, high = (
            np.unique(abs(half[half != 0])) for half in doubles.view("<f4").reshape(-1, 2).T
        )
        if len(low) >= 4 and len(high):
            ratios = low / np.median(high)
            if np.mean((ratios > 1e-5) & (ratios < 1e5)) > 0.9:
                return "float32"
    return None


def _looks_row_major(sample: np.ndarray, shape: tuple[int, int]) -> bool:
    """Whether the values repeat with a row's period, as when a tall table's columns differ."""
    rows, cols = shape
    if rows < 20 or cols < 2 or rows <= cols or len(sample) < 20 * cols:
        return False
    with np.errstate(all="ignore"):
        as_rows = sample[: len(sample) // cols * cols].astype(float).reshape(-1, cols)
        return bool(as_rows.mean(axis=0).var() > 0.5 * as_rows.var() > 0)

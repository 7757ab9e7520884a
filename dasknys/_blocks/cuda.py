"""Launch the CUDA kernel that generates Ω. CuPy is imported only once a block lives on a GPU."""

import functools
from importlib import resources
from typing import Any

import numpy as np

_THREADS_PER_BLOCK = 256


def source() -> str:
    return resources.files("dasknys._blocks").joinpath("omega.cu").read_text()


@functools.cache
def _kernel(name: str) -> Any:
    import cupy

    return cupy.RawKernel(source(), name)


def generate(
    key_and_stream: tuple[np.uint64, ...], rows: range, cols: range, dtype: np.dtype
) -> Any:
    import cupy

    out = cupy.empty((len(rows), len(cols)), dtype)
    if out.size:
        threads = (-(-rows.stop // 4) - rows.start // 4) * len(cols)
        window = map(np.uint64, (rows.start, len(rows), cols.start, len(cols)))
        blocks = -(-threads // _THREADS_PER_BLOCK)
        launch = _kernel(f"omega_{dtype.name}")
        launch((blocks,), (_THREADS_PER_BLOCK,), (out, *key_and_stream, *window))
    return out

"""Launch the CUDA kernels of Ω. CuPy is imported only once a block lives on a GPU."""

import functools
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np

from dasknys._blocks import arrays

_THREADS_PER_BLOCK = 256


def source() -> str:
    return resources.files("dasknys._blocks.omega").joinpath("omega.cu").read_text()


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


def sparse_product(panel: Any) -> Callable[[Any, int, Any], None]:
    """From a sparse panel on the host, what adds `block @ panel[offset:]` to `out` on the GPU."""
    import cupy

    by_column = panel.tocsc()
    by_column.sort_indices()
    starts, rows = (cupy.asarray(each, np.int32) for each in (by_column.indptr, by_column.indices))
    values = cupy.asarray(by_column.data)

    def multiply(block: Any, offset: int, out: Any) -> None:
        block = arrays.dense(block)
        strides = (stride // out.itemsize for stride in (*block.strides, *out.strides))
        sizes = map(np.int64, (*strides, *out.shape, offset, block.shape[1]))
        blocks = -(-out.size // _THREADS_PER_BLOCK)
        launch = _kernel(f"sparse_product_{out.dtype.name}")
        launch((blocks,), (_THREADS_PER_BLOCK,), (block, out, starts, rows, values, *sizes))

    return multiply

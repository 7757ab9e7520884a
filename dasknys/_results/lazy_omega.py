"""Ω as a lazy Dask array."""

import dask.array as da
from dask.base import tokenize
from dask.task_spec import Task

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._blocks.omega import Omega
from dasknys._inputs.arguments import Chunks
from dasknys._planning.boxes import spans


def lazy_omega(
    omega: Omega, shape: tuple[int, int], meta: Block, chunks: Chunks = "auto"
) -> da.Array:
    """Its blocks are of the kind and dtype of `meta`."""
    lengths = da.core.normalize_chunks(chunks, shape, dtype=meta.dtype)
    on_gpu = arrays.is_cupy(meta)
    name = "omega-" + tokenize(repr(omega), lengths, meta.dtype, on_gpu)
    layer = {
        (name, i, j): Task((name, i, j), omega.block, rows, cols, meta.dtype, meta)
        for i, rows in enumerate(spans(lengths[0]))
        for j, cols in enumerate(spans(lengths[1]))
    }
    return da.Array(layer, name, lengths, meta=meta)

"""Send a lazy matrix to the workers' GPUs."""

import dask.array as da
import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._extras import require
from dasknys._inputs.matrix import Matrix, Origin


def to_gpu(A: da.Array) -> da.Array:
    """With its labels and its file. Only the workers need a GPU: `meta` stays NumPy's."""
    matrix, moved = Matrix(A), A.map_blocks(_to_gpu, meta=np.empty((0, 0), A.dtype))
    return Origin(labels=matrix.labels, file=matrix.file, on_gpu=True).attach(moved)


def _to_gpu(block: Block) -> Block:
    return require("cupy", "cuda12", "--gpu").asarray(arrays.dense(block))

"""Products of one row block of a tall matrix with small matrices, in float64."""

import math

import numpy as np

from dasknys._blocks import allowance, arrays, triangular
from dasknys._blocks.arrays import Block
from dasknys._blocks.core import DOUBLE


def times(block: Block, small: Block, dtype: np.dtype, *, upper: bool = False) -> Block:
    """`block @ small`, computed in float64 and stored as `dtype`. `upper` if that is triangular."""
    out = arrays.zeros((block.shape[0], small.shape[1]), dtype, block)
    with allowance.all_threads():
        for rows in arrays.slabs(block):
            slab = arrays.cast(block[rows, :], DOUBLE)
            if upper:
                triangular.times(slab, small, out[rows, :])
            elif isinstance(out, np.ndarray) and dtype == DOUBLE:
                np.matmul(slab, small, out=out[rows, :])
            else:
                out[rows, :] = arrays.cast(slab @ small, dtype)
    return out


def gram(block: Block) -> Block:
    block = arrays.cast(block, DOUBLE)
    with allowance.all_threads():
        return block.T @ block


def signed_norm(gram_matrix: Block, signs: np.ndarray) -> float:
    """‖F diag(signs) Fᵀ‖, from FᵀF."""
    size = arrays.norm(gram_matrix)
    if (signs > 0).all():
        return size
    scaled = gram_matrix / (size or 1) * arrays.to_device(signs, gram_matrix)
    return size * math.sqrt(max(0.0, float(arrays.namespace(scaled).sum(scaled * scaled.T))))

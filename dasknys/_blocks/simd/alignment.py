"""The size of a vector, and memory that is aligned to it. It needs no compiler."""

import numpy as np

VECTOR_BYTES = 128


def aligned_scratch(vectors: int, dtype: np.dtype) -> np.ndarray:
    raw = np.empty((vectors + 1) * VECTOR_BYTES, np.uint8)
    start = -raw.ctypes.data % VECTOR_BYTES
    return raw[start : start + vectors * VECTOR_BYTES].view(dtype)


def aligned_vectors(count: int, dtype: np.dtype, halves: int = 2) -> np.ndarray:
    """Return zeros, with one vector in each row, or half of one."""
    lanes = halves * VECTOR_BYTES // 2 // dtype.itemsize
    vectors = aligned_scratch(-(-count * halves // 2), dtype)[: count * lanes].reshape(count, lanes)
    vectors[:] = 0
    return vectors

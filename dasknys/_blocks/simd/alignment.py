"""The size of a vector, and memory that is aligned to it. It needs no compiler."""

import numpy as np

VECTOR_BYTES = 128


def aligned_scratch(vectors: int, dtype: np.dtype) -> np.ndarray:
    raw = np.empty((vectors + 1) * VECTOR_BYTES, np.uint8)
    start = -raw.ctypes.data % VECTOR_BYTES
    return raw[start : start + vectors * VECTOR_BYTES].view(dtype)


def aligned_vectors(count: int, dtype: np.dtype) -> np.ndarray:
    """Return zeros, with one vector in each row."""
    vectors = aligned_scratch(count, dtype).reshape(count, VECTOR_BYTES // dtype.itemsize)
    vectors[:] = 0
    return vectors

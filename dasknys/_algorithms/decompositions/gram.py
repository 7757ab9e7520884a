"""The Gram route: one pass gives AᵀA, and LAPACK its leading eigenvectors."""

import numpy as np

from dasknys._algorithms.decompositions.long_side import RightVectors
from dasknys._algorithms.decompositions.settings import Settings
from dasknys._algorithms.decompositions.whole_rows import WholeRows
from dasknys._blocks import arrays
from dasknys._blocks.algebra import eigen
from dasknys._blocks.arrays import Block


def right_vectors(rows: WholeRows, settings: Settings, dtype: np.dtype, _: Block) -> RightVectors:
    A, k = rows.A, settings.goal.k
    summed = rows.gram(dtype)

    def solve() -> list[np.ndarray]:
        assert summed is not None
        G, removed = summed
        squares, V = eigen.largest(G, min(k + 1, len(G)))
        noise = np.finfo(dtype).eps * (abs(squares[0]) + abs(removed))
        return [np.sqrt(np.maximum(squares, 0)), V[:, :k], np.array([noise], float)]

    values, V, [noise] = A.agreed(solve, large=A.shape[1] > 500)
    return RightVectors(values, arrays.to_device(V, A.like), float(noise))

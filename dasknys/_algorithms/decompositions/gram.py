"""The Gram route: one pass gives AᵀA, and LAPACK its leading eigenvectors."""

import numpy as np

from dasknys._algorithms.decompositions.long_side import RightVectors
from dasknys._algorithms.decompositions.settings import Settings
from dasknys._algorithms.decompositions.whole_rows import WholeRows
from dasknys._blocks import arrays
from dasknys._blocks.algebra import eigen
from dasknys._blocks.arrays import Block


def count_beyond(squares: np.ndarray, wanted: float) -> int:
    """The fewest whose sum exceeds it; or one more than there are."""
    return int(np.sum(np.cumsum(np.maximum(squares, 0)) <= wanted)) + 1


def right_vectors(rows: WholeRows, settings: Settings, dtype: np.dtype, _: Block) -> RightVectors:
    A, goal = rows.A, settings.goal
    summed = rows.gram(dtype)

    def solve() -> list[np.ndarray]:
        assert summed is not None
        G, removed = summed
        squares, V = eigen.largest(G, min(goal.k + 1, len(G)))
        noise = np.finfo(dtype).eps * (abs(squares[0]) + abs(removed))
        k = goal.k
        if goal.fraction:
            # The last pass gives better values, and they must not fall short.
            k = min(k, count_beyond(squares, goal.fraction * np.trace(G) + 10 * noise))
        return [np.sqrt(np.maximum(squares[: k + 1], 0)), V[:, :k], np.array([noise], float)]

    values, V, [noise] = A.comm.agreed(solve, large=A.shape[1] > 500)
    return RightVectors(values, arrays.to_device(V, A.like), float(noise))

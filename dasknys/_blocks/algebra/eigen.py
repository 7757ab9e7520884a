"""The largest eigenpairs of a small symmetric matrix."""

import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block


def largest(H: Block, k: int) -> tuple[np.ndarray, Block]:
    """In falling order, with the values on the host."""
    r = H.shape[0]
    if isinstance(H, np.ndarray) and 5 * k <= r:
        found = _some(H, k)
        if found is not None:
            return found
    values, vectors = arrays.namespace(H).linalg.eigh(H)
    order = np.arange(r - 1, r - 1 - k, -1)
    return arrays.to_host(values)[order], arrays.take(vectors, order, axis=1)


def _some(H: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray] | None:
    from scipy.linalg import eigh

    try:
        values, vectors = eigh(H.T, subset_by_index=[len(H) - k, len(H) - 1], check_finite=False)
    except np.linalg.LinAlgError:
        return None
    # LAPACK's bisection can come back short from a cluster of equal values.
    return (values[::-1], vectors[:, ::-1].copy()) if len(values) == k else None

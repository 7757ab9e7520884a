"""Read many short runs of a file without Python's lock, for which threads would queue at each."""

from typing import Any

import numpy as np
from numba import types

from dasknys._blocks.simd.jit import compiled_on_demand

_pread: Any = types.ExternalFunction(
    "pread", types.intp(types.intc, types.intp, types.intp, types.int64)
)


@compiled_on_demand
def read_runs(descriptor: int, runs: Any, out: Any) -> int:
    """Each run is its start in the file, its start in `out` and its length, all in bytes.

    Return how many were read whole. The caller finds out what is wrong with the next.
    """
    for k in range(len(runs)):
        address = np.intp(out.ctypes.data) + runs[k, 1]
        if _pread(np.intc(descriptor), address, runs[k, 2], runs[k, 0]) != runs[k, 2]:
            return k
    return len(runs)

"""Set the number of threads in NumPy's BLAS for a while.

A Nanny sets it to one and a plain worker leaves it at the whole machine; we want neither.
threadpoolctl does this for every library in a process, but one setter is all that is needed here.
"""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator

import numpy as np

_OPENBLAS = [
    f"{prefix}openblas_{{}}_num_threads{suffix}"
    for prefix in ("scipy_", "")
    for suffix in ("64_", "")
]
_GETTERS_AND_SETTERS = [
    *((name.format("get"), name.format("set")) for name in _OPENBLAS),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
]

_lock = threading.Lock()
# The count that the process had, then those of the requests still open.
_counts: list[int] = []


@functools.cache
def _controls() -> tuple[Callable[[], int], Callable[[int], None]]:
    # A symbol is also looked for in the libraries that this one links to.
    linalg = np.linalg._umath_linalg  # type: ignore[attr-defined]  # noqa: SLF001
    library = ctypes.CDLL(linalg.__file__)
    for getter, setter in _GETTERS_AND_SETTERS:
        if hasattr(library, getter) and hasattr(library, setter):
            return getattr(library, getter), getattr(library, setter)
    return (lambda: 1), (lambda count: None)


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """The setting is the process's, so requests from several threads may end in any order."""
    get_count, set_count = _controls()
    with _lock:
        if not _counts:
            _counts.append(get_count())
        _counts.append(count)
        set_count(count)
    try:
        yield
    finally:
        with _lock:
            del _counts[_counts.index(count, 1)]
            set_count(_counts[-1])
            if len(_counts) == 1:
                _counts.clear()

"""Keep BLAS to one thread. After a call its others spin for a while, in the way of ours."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# Below this side, a factorisation gains less from more threads than their spinning costs.
_SMALL = 1000
_lock = threading.Lock()
_limit, _users = contextlib.ExitStack(), 0


@contextlib.contextmanager
def one_in_blas() -> Iterator[None]:
    """Fits on several threads may end in any order. The last gives the threads back."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def for_matrices_of(side: int) -> contextlib.AbstractContextManager[None]:
    return one_in_blas() if side <= _SMALL else contextlib.nullcontext()


@functools.cache
def _libraries() -> ThreadpoolController:
    """Finding them takes as long as a small fit."""
    return ThreadpoolController().select(user_api="blas")

"""What a running task may use: its worker's cores, a stopwatch, and notice that it is unwanted."""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dasknys._blocks import blas, compiling

T = TypeVar("T")
U = TypeVar("U")


@dataclass
class Allowance:
    threads: int = 1
    # Shared by a worker's tasks: a heavy one takes all the threads, so they take turns.
    turn: Any = field(default_factory=threading.Lock)
    cancelled: Callable[[], bool] = lambda: False
    # For a task that runs long, and can tell what fraction of its work is done.
    report: Callable[[float], None] = lambda fraction: None
    start_thread: Callable[[], None] | None = None
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    pool: ThreadPoolExecutor | None = None


_current: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


def current() -> Allowance:
    return _current.get() or Allowance()


@contextlib.contextmanager
def using(allowance: Allowance) -> Iterator[None]:
    token = _current.set(allowance)
    try:
        yield
    finally:
        _current.reset(token)


@contextlib.contextmanager
def all_threads() -> Iterator[None]:
    """Take the worker's turn, with BLAS on all its threads: for one large LAPACK call."""
    allowance = current()
    with timed("waiting"):
        allowance.turn.acquire()
    try:
        with blas.threads(allowance.threads):
            yield
    finally:
        allowance.turn.release()


@contextlib.contextmanager
def thread_pool() -> Iterator[None]:
    """Take the worker's turn, with BLAS on one thread and `each` on all of them."""
    allowance, compiles = current(), compiling.for_this_call.get()

    def start_thread() -> None:
        blas.limit_this_thread(1)
        if allowance.start_thread:
            allowance.start_thread()
        compiling.for_this_call.set(compiles)

    with all_threads(), blas.threads(1):
        if allowance.threads > 1:
            allowance.pool = ThreadPoolExecutor(allowance.threads, "dasknys", start_thread)
        try:
            yield
        finally:
            if allowance.pool:
                allowance.pool.shutdown(cancel_futures=True)
                allowance.pool = None


def each(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Map over the pool, if there is one. Stops between items once the task is cancelled."""
    allowance = current()

    def checked(item: T) -> U:
        if allowance.cancelled():
            raise CancelledError
        return function(item)

    return list((allowance.pool.map if allowance.pool else map)(checked, items))


@contextlib.contextmanager
def timed(phase: str) -> Iterator[None]:
    """Charge the time inside to `phase`, less what inner phases take."""
    seconds = current().seconds
    start = time.perf_counter() - sum(seconds.values())
    yield
    seconds[phase] += time.perf_counter() - sum(seconds.values()) - start

"""Every use of the internals of Dask's client, scheduler and workers. Check this on an upgrade."""

import asyncio
import contextvars
import threading
import time
import weakref
import zlib
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from concurrent.futures import Future as ThreadFuture
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask import system
from dask.task_spec import Task
from dask.typing import Key
from distributed import Client, Future, get_worker, secede, threadpoolexecutor
from distributed.core import Status
from distributed.protocol.pickle import dumps
from distributed.system import MEMORY_LIMIT
from distributed.worker import thread_state

from dasknys._blocks import allowance

_RECORD, _PROGRESS, _HANDLER = "dasknys", "dasknys-progress", "dasknys_message"


class Worker(NamedTuple):
    address: str
    # A restarted worker may get its old address, but never its old identity.
    identity: str
    threads: int
    memory: int
    device_memory: int | None = None


class Record(NamedTuple):
    """What a worker noted about one task."""

    address: str
    seconds: dict[str, float]
    # The inputs that the worker did not compute itself, with their bytes.
    foreign: list[tuple[Key, int]]
    transfers: list[tuple[float, float]]
    # The bytes of the blocks in the messages that it received.
    received: int
    # Whether its result has a block on a GPU.
    on_gpu: bool


@dataclass(frozen=True)
class Seat:
    """A member's place in one attempt of its gang. It is the first argument of its task."""

    attempt: str
    rank: int
    ranks: Sequence[int]
    # Of all ranks, compressed: every member carries them, at a few bytes each.
    packed_addresses: bytes

    @staticmethod
    def pack(addresses: Iterable[str]) -> bytes:
        return zlib.compress(" ".join(addresses).encode())

    def addresses(self) -> list[str]:
        return zlib.decompress(self.packed_addresses).decode().split(" ")


class Health(NamedTuple):
    identities: set[str]
    # The fraction of the tasks asked about that are finished, or that a running task has reported.
    done: float
    stuck: bool


# On a worker

_turns: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()
_turns_lock = threading.Lock()


def client_of_worker() -> Client:
    """Unlike `get_client`, this never gives a client that another thread is still connecting."""
    return get_worker().client


def in_a_task() -> bool:
    """Whether this thread takes up one of a worker's slots: it runs a task and has not seceded."""
    executor = getattr(threadpoolexecutor.thread_state, "executor", None)
    return executor is not None and threading.current_thread() in executor._threads


class RunningTask:
    """The task that this thread runs, and its worker."""

    def __init__(self) -> None:
        self._worker: Any = get_worker()
        self._task = self._worker.state.tasks.get(thread_state.key)
        self._context, self._thread_state = contextvars.copy_context(), dict(vars(thread_state))
        self._reported = time.monotonic()
        self.address: str = self._worker.address

    def allowance(self) -> allowance.Allowance:
        with _turns_lock:
            turn = _turns.setdefault(self._worker, threading.Lock())
        threads = self._worker.state.nthreads
        return allowance.Allowance(threads, turn, self.cancelled, self._report, self._start_thread)

    def cancelled(self) -> bool:
        closed = self._worker.status in (Status.closing, Status.closed, Status.failed)
        return closed or self._task is None or self._task.state == "cancelled"

    def make_way(self) -> None:
        """Give up this task's slot for good, if another task is waiting for one.

        Dask cannot start tasks together. If members kept their slots while they waited, two gangs
        could each hold one that the other needs. But seceding costs the scheduler a message.
        """
        state = self._worker.state
        if (state.ready or state.constrained) and in_a_task():
            secede()

    def record(self, seconds: dict[str, float], received: int, *, on_gpu: bool) -> None:
        """Note what the task took and what it received.

        The note rides on the task's metadata to the scheduler. So measuring needs no plugin, no
        extra message, and not the worker's transfer log, which is shared and keeps 1,000 entries.
        """
        task = self._task
        if task is None:
            return
        foreign = [
            (parent.key, parent.get_nbytes())
            for parent in list(task.dependencies)
            if not any(event["action"] == "compute" for event in parent.startstops)
        ]
        transfers = [(e["start"], e["stop"]) for e in task.startstops if e["action"] == "transfer"]
        task.metadata[_RECORD] = self.address, seconds, foreign, transfers, received, on_gpu

    def start(self, coroutine: Coroutine[Any, Any, Any]) -> "ThreadFuture[Any]":
        """Run on the worker's event loop."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._worker.loop.asyncio_loop)

    def serve(self, make_handler: Callable[[], Any]) -> Any:
        """The object whose `hand_over` answers other workers' `request`s. On the event loop."""
        open_to_dasknys(make_handler, self._worker)
        return self._worker.handlers[_HANDLER].__self__

    async def introduce(self, address: str, make_handler: Callable[[], Any]) -> None:
        """Have another worker `serve`, though none of our tasks may have started there yet."""
        call = {"function": dumps(open_to_dasknys), "args": dumps((make_handler,))}
        answer = await self._worker.rpc(address).run(**call)
        if answer["status"] != "OK":
            raise RuntimeError(f"dasknys cannot run on {address}: {answer['exception_text']}")

    async def request(self, address: str, **arguments: Any) -> Any:
        """Over the worker's own pool of connections. None if the other worker does not serve."""
        return await getattr(self._worker.rpc(address), _HANDLER)(**arguments)

    def _start_thread(self) -> None:
        # So that a user's loader can call get_worker() from any of our threads.
        vars(thread_state).update(self._thread_state)
        for variable, value in self._context.items():
            variable.set(value)

    def _report(self, fraction: float) -> None:
        if self._task is not None and time.monotonic() > self._reported + 1:
            self._reported = time.monotonic()
            call = {"function": dumps(_note_progress), "args": dumps((self._task.key, fraction))}
            self.start(self._worker.scheduler.run_function(**call))


def open_to_dasknys(make_handler: Callable[[], Any], dask_worker: Any) -> None:
    if _HANDLER not in dask_worker.handlers:
        dask_worker.handlers[_HANDLER] = make_handler().hand_over


def _align(keys: Sequence[Key], dask_worker: Any) -> None:
    """An array arrives at any offset in its message, and NumPy would copy it for every product."""
    in_memory = getattr(dask_worker.data, "fast", dask_worker.data)
    for key in keys:
        block = in_memory.get(key)
        if isinstance(block, np.ndarray) and not block.flags.aligned:
            dask_worker.data[key] = block.copy("K")


def close_worker(dask_worker: Any) -> None:
    """Close after answering, and without waiting for tasks that nobody wants any more."""
    dask_worker.loop.call_later(0.1, dask_worker.close, executor_wait=False, timeout=1)


# On the scheduler


def survey(
    keys: Sequence[Key], dask_scheduler: Any
) -> tuple[list[Worker], list[tuple[str, list[str], int]]]:
    """The usable workers in a stable order, and each key's state, holders and bytes."""
    states = [ws for ws in dask_scheduler.workers.values() if _is_usable(ws)]
    states.sort(key=lambda ws: (ws.host, len(str(ws.name)), str(ws.name)))
    workers = [
        Worker(
            ws.address,
            ws.server_id,
            ws.nthreads,
            ws.memory_limit or MEMORY_LIMIT,
            # Not in `extra`: a worker copies its start-up hooks before NVML adds its own.
            ws.metrics.get("gpu-memory-total"),
        )
        for ws in states
    ]
    tasks = (dask_scheduler.tasks.get(key) for key in keys)
    return workers, [
        (ts.state, [ws.address for ws in ts.who_has or ()], ts.get_nbytes()) if ts else ("", [], 0)
        for ts in tasks
    ]


def tend(keys: Sequence[Key], token: str, counted: Sequence[Key], dask_scheduler: Any) -> Health:
    """Unpin what waits for a worker that has gone: Dask would let it wait for ever."""
    scheduler = dask_scheduler
    unfinished = list(_walk(scheduler, keys, lambda ts: ts.state != "memory"))
    usable = {ws.address for ws in scheduler.workers.values() if _is_usable(ws)}
    freed = {}
    for ts in unfinished:
        pins = ts.worker_restrictions
        if not pins or not usable.isdisjoint(pins):
            continue
        # Another graph's task, such as a lost block of A, is touched only once it is stranded.
        # Our own members stay pinned: their whole gang starts again.
        movable = not _seat(ts) if _is_ours(ts, token) else ts.state == "no-worker"
        if movable and not any(_is_present(scheduler, name) for name in pins):
            ts.worker_restrictions = None
            if ts.state == "no-worker":
                freed[ts.key] = "processing"
    scheduler.transitions(freed, f"dasknys-unpin-{time.time()}")
    done = _fraction_done(scheduler, counted, unfinished)
    return Health(_identities(scheduler), done, _is_stuck(scheduler, unfinished))


def _is_stuck(scheduler: Any, unfinished: Sequence[Any]) -> bool:
    blocked = not scheduler.running and not any(ts.processing_on for ts in unfinished)
    for ts in unfinished:
        ws = ts.processing_on
        if ws is None:
            blocked |= ts.state == "no-worker"
        elif ws.status != Status.running:
            blocked |= not (_seat(ts) and ts in ws.executing)
        elif not _seat(ts):
            # A member is no sign of life: it may be waiting for one that cannot start.
            return False
    return blocked


def _fraction_done(scheduler: Any, counted: Sequence[Key], unfinished: Sequence[Any]) -> float:
    for ts in unfinished:
        if ts.metadata and _PROGRESS in ts.metadata:
            return float(ts.metadata[_PROGRESS])
    done = (scheduler.tasks.keys() & set(counted)) - {ts.key for ts in unfinished}
    return len(done) / len(counted) if counted else 0.0


def _note_progress(key: Key, fraction: float, dask_scheduler: Any) -> None:
    if ts := dask_scheduler.tasks.get(key):
        ts.metadata = {**(ts.metadata or {}), _PROGRESS: fraction}


def conclude(
    results: Sequence[Key], token: str, replay: Callable[..., Any], dask_scheduler: Any
) -> tuple[set[str], list[Record] | None]:
    """Collect the records, and leave every task so that Dask can run it again if it must.

    So no task stays pinned, and a member's function becomes `replay`. There are no records, and
    nothing is changed, if a result has been lost in the meantime.
    """
    scheduler = dask_scheduler
    if any(key not in scheduler.tasks or scheduler.tasks[key].state != "memory" for key in results):
        return _identities(scheduler), None
    records = []
    for ts in _walk(scheduler, results, lambda ts: _is_ours(ts, token)):
        ts.worker_restrictions = None
        if _seat(ts):
            ts.run_spec = Task(ts.key, replay, *ts.run_spec.args)
        if record := (ts.metadata or {}).get(_RECORD):
            records.append(Record(*record))
        ts.metadata = None
    stranded = {ts.key: "processing" for ts in scheduler.unrunnable if _is_ours(ts, token)}
    scheduler.transitions(stranded, f"dasknys-unpin-{time.time()}")
    return _identities(scheduler), records


def members_of(attempt: str, dask_scheduler: Any) -> list[tuple[Seat, Any, list[Key]]]:
    """Those of a gang's members that Dask remembers: each one's seat, program and inputs."""
    members = []
    for ts in dask_scheduler.tasks.values():
        if (seat := _seat(ts)) and seat.attempt == attempt:
            _, program, *inputs = ts.run_spec.args
            members.append((seat, program, [reference.key for reference in inputs]))
    return members


def _seat(ts: Any) -> Seat | None:
    args = getattr(ts.run_spec, "args", ())
    return args[0] if args and isinstance(args[0], Seat) else None


def wind_down(dask_scheduler: Any) -> None:
    """Close once the workers and the clients have left."""

    async def close() -> None:
        deadline = time.monotonic() + 5
        while time.monotonic() < deadline and (
            dask_scheduler.workers or dask_scheduler.client_comms
        ):
            await asyncio.sleep(0.05)
        await dask_scheduler.close()

    dask_scheduler._ongoing_background_tasks.call_soon(close)


def _walk(scheduler: Any, keys: Iterable[Key], wanted: Callable[[Any], bool]) -> Iterator[Any]:
    stack = [scheduler.tasks[key] for key in keys if key in scheduler.tasks]
    seen = set(stack)
    while stack:
        ts = stack.pop()
        if wanted(ts):
            yield ts
            stack += [parent for parent in ts.dependencies if parent not in seen]
            seen.update(ts.dependencies)


def _name(ts: Any) -> str:
    return str(ts.key[0] if isinstance(ts.key, tuple) else ts.key)


def _is_ours(ts: Any, token: str) -> bool:
    return _name(ts).endswith(token)


def _is_usable(ws: Any) -> bool:
    return ws.status in (Status.running, Status.paused)


def _is_present(scheduler: Any, name: Any) -> bool:
    ws = scheduler.workers.get(scheduler.aliases.get(name, name))
    return _is_usable(ws) if ws else name in scheduler.host_info


def _identities(scheduler: Any) -> set[str]:
    return {ws.server_id for ws in scheduler.workers.values() if _is_usable(ws)}


# On the client


def is_asynchronous(client: Client) -> bool:
    return bool(client._asynchronous or client.asynchronous)


def start(client: Client, coroutine: Coroutine[Any, Any, Any]) -> "ThreadFuture[Any]":
    """Run on the client's event loop without waiting, so that the caller can keep watch."""
    return asyncio.run_coroutine_threadsafe(coroutine, client.loop.asyncio_loop)  # type: ignore[union-attr]


async def ask(client: Client, function: Callable[..., Any], *args: Any) -> Any:
    return await client.run_on_scheduler(function, *args)


async def scatter(client: Client, values: dict[Key, Any], address: str) -> dict[Key, Future]:
    futures = await client.scatter(values, workers=[address], asynchronous=True)
    await client.run(_align, list(values), workers=[address])
    return dict(futures)


async def finish(client: Client, kept: Sequence[Future], fetched: Sequence[Future]) -> list[Any]:
    """Wait for all, failing as soon as one does, and return the values of `fetched`."""

    async def settle(future: Future) -> None:
        while future.status not in ("finished", "error", "cancelled"):
            await future._state.wait()  # type: ignore[union-attr]
        if future.status != "finished":
            await future._result()

    async def values() -> list[Any]:
        for future in fetched:
            await settle(future)
        return list(await client.gather(list(fetched), asynchronous=True)) if fetched else []

    jobs: list[Any] = [*map(settle, kept), values()]
    waits = list(map(asyncio.ensure_future, jobs))
    try:
        return (await asyncio.gather(*waits))[-1]
    finally:
        for wait in waits:
            wait.cancel()


def cpu_quota() -> float | None:
    """In CPUs. `dask.system.cpu_count` hides it behind a smaller affinity."""
    quota, period = system._try_extract_cgroup_cpu_quota()
    return quota / period if quota and period and quota > 0 else None

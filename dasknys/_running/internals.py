"""Every use of the internals of Dask's client, scheduler and workers. Check this on an upgrade."""

import asyncio
import contextvars
import threading
import time
import weakref
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from concurrent.futures import Future as ThreadFuture
from typing import Any, NamedTuple

from dask.typing import Key
from distributed import Client, Future, get_worker, threadpoolexecutor
from distributed.core import Status
from distributed.system import MEMORY_LIMIT
from distributed.worker import thread_state

from dasknys._blocks import allowance

_RECORD = "dasknys"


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


class Health(NamedTuple):
    identities: set[str]
    # How many of the tasks asked about are finished.
    done: int
    stuck: bool


# On a worker

_turns: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()
_turns_lock = threading.Lock()


def in_a_task() -> bool:
    """Whether this thread takes up one of a worker's slots: it runs a task and has not seceded."""
    executor = getattr(threadpoolexecutor.thread_state, "executor", None)
    return executor is not None and threading.current_thread() in executor._threads


def run_on_worker(phase: str, function: Callable[..., Any], *args: Any) -> Any:
    """Run one task with the worker's threads, and note what it took and what it received.

    The note rides on the task's metadata to the scheduler. So measuring needs no plugin, no extra
    message, and not the worker's transfer log, which is shared and keeps only 1,000 entries.
    """
    worker = get_worker()
    context, state = contextvars.copy_context(), dict(vars(thread_state))

    def start_thread() -> None:
        # So that a user's loader can call get_worker() from any of our threads.
        vars(thread_state).update(state)
        for variable, value in context.items():
            variable.set(value)

    task = worker.state.tasks.get(thread_state.key)
    with _turns_lock:
        turn = _turns.setdefault(worker, threading.Lock())
    granted = allowance.Allowance(
        worker.state.nthreads,
        turn,
        cancelled=lambda: (
            task is None or task.state == "cancelled" or worker.status == Status.closed
        ),
        start_thread=start_thread,
    )
    with allowance.using(granted), allowance.timed(phase):
        result = function(*args)
    if task is not None:
        foreign = [
            (parent.key, parent.get_nbytes())
            for parent in list(task.dependencies)
            if not any(event["action"] == "compute" for event in parent.startstops)
        ]
        transfers = [(e["start"], e["stop"]) for e in task.startstops if e["action"] == "transfer"]
        task.metadata[_RECORD] = worker.address, dict(granted.seconds), foreign, transfers
    return result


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
            (ws.extra.get("gpu") or {}).get("memory-total"),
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
    freed = {}
    for ts in unfinished:
        # Another graph's task, such as a lost block of A, is touched only once it is stranded.
        pinned = ts.worker_restrictions and (_is_ours(ts, token) or ts.state == "no-worker")
        if pinned and not any(_is_present(scheduler, name) for name in ts.worker_restrictions):
            ts.worker_restrictions = None
            if ts.state == "no-worker":
                freed[ts.key] = "processing"
    scheduler.transitions(freed, f"dasknys-unpin-{time.time()}")

    running = [ts.processing_on.status == Status.running for ts in unfinished if ts.processing_on]
    blocked = running or not scheduler.running or any(ts.state == "no-worker" for ts in unfinished)
    done = (scheduler.tasks.keys() & set(counted)) - {ts.key for ts in unfinished}
    return Health(_identities(scheduler), len(done), stuck=bool(blocked) and not any(running))


def conclude(keys: Sequence[Key], token: str, dask_scheduler: Any) -> tuple[set[str], list[Record]]:
    """Collect the records and lift every pin, so that Dask can rebuild what it later loses."""
    records = []
    for ts in _walk(dask_scheduler, keys, lambda ts: _is_ours(ts, token)):
        ts.worker_restrictions = None
        if record := (ts.metadata or {}).pop(_RECORD, None):
            records.append(Record(*record))
    stranded = {ts.key: "processing" for ts in dask_scheduler.unrunnable if _is_ours(ts, token)}
    dask_scheduler.transitions(stranded, f"dasknys-unpin-{time.time()}")
    return _identities(dask_scheduler), records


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
    return dict(await client.scatter(values, workers=[address], asynchronous=True))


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

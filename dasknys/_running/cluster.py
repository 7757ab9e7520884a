"""Run graphs on a `distributed` cluster, with every task pinned to its owner.

Pins are strict, because loose ones get stolen. A strict pin to a dead worker waits for ever, so
the client keeps watch during a run and lifts all pins at its end.
"""

import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.sizeof import sizeof
from dask.task_spec import Task
from dask.typing import Key
from distributed import Client, Future

from dasknys._errors import ClusterError
from dasknys._graphs.graph import COMMUNICATION, Graph, Node, Sent, Step, ancestry
from dasknys._graphs.source import Location
from dasknys._running import internals
from dasknys._running.runner import Outcome, Runner, as_task, milestones
from dasknys._running.watch import Watch, ask, wait_for

# Less than this travels inside the graph, which saves round trips and can be recomputed.
_EMBEDDED_BYTES = 2 << 20
_SCATTER_BYTES = 128 << 20

LOST_DATA = (
    "Blocks that this call needs are no longer on the cluster, and cannot be recomputed: they were "
    "scattered data on a worker that was lost, or their futures were cancelled. Scatter the "
    "data again and repeat the call, or pass an A that Dask can recompute, such as one on disk."
)


class SentDataLostError(ClusterError):
    """A worker died with data that the caller still has, so the call can start again."""


def _identity(value: Any) -> Any:
    return value


class ClusterRunner(Runner):
    client: Client

    def __init__(
        self, client: Client, progress: Callable[[float], None], lost: Iterable[str] = ()
    ) -> None:
        super().__init__(progress, lost)
        self.client = client
        self._handles: dict[Key, Any] = {}
        self._holders: dict[Key, set[str]] = {}
        self._scattered: dict[Key, Future] = {}
        self._results: weakref.WeakSet[Future] = weakref.WeakSet()
        self._enlist(self._wait_for_workers())
        self._ranks = {worker.address: rank for rank, worker in enumerate(self.workers)}

    def release(self, *, results: bool) -> None:
        """Free the workers' memory now: a notebook keeps a traceback, and all in it, alive."""
        for future in [*self._scattered.values(), *(self._results if results else ())]:
            future.release()
        self._scattered.clear()
        self._handles.clear()

    def _wait_for_workers(self) -> list[internals.Worker]:
        workers, _ = ask(self.client, internals.survey, [])
        if workers:
            return list(workers)
        watch = Watch(self.client, self.note_survivors)
        # An adaptive cluster starts workers only when it has a task.
        demand = self.client.submit(int, pure=False)
        try:
            while not workers:
                watch.note_stall(stuck=True, workers=0)
                time.sleep(0.2)
                workers, _ = ask(self.client, internals.survey, [])
        finally:
            demand.release()
        return list(workers)

    def _locate(self, handles: Mapping[Key, Any]) -> dict[Key, Location]:
        self._handles.update(handles)
        keys, watch = list(handles), Watch(self.client, self.note_survivors)
        while keys:
            _, found = ask(self.client, internals.survey, keys)
            states = dict(zip(keys, (state for state, _, _ in found), strict=True))
            unready = [key for key, state in states.items() if state not in ("memory", "erred")]
            if not unready:
                break
            # The scheduler may hear from us before it hears of a graph that was just submitted.
            if any(not states[key] and self._status(key) != "pending" for key in unready):
                raise ClusterError(LOST_DATA)
            watch.tend(unready, "no token")
            time.sleep(watch.interval / 20)
        locations = {}
        for key, (_, addresses, nbytes) in zip(keys, found if keys else (), strict=True):
            self._holders[key] = set(addresses)
            ranks = sorted(self._ranks.get(address, len(self.workers)) for address in addresses)
            locations[key] = Location(tuple(k for k in ranks if k < len(self.workers)), nbytes)
        return locations

    def _status(self, key: Key) -> str:
        future = self._handles[key]
        return str(future.status) if future is not None and future.client is self.client else ""

    def run(
        self, graph: Graph, keep: Sequence[Node], fetch: Sequence[Node], *, silent: bool = False
    ) -> Outcome:
        nodes = ancestry([*keep, *fetch])
        steps = [node for node in nodes if isinstance(node, Step)]
        sent = [node for node in nodes if isinstance(node, Sent)]
        futures: dict[Key, Future] = {}
        try:
            tasks = self._send(graph, sent)
            tasks |= {step.key: as_task(step, internals.run_on_worker) for step in steps}
            owners = {
                node.key: [self.workers[node.owner].address]
                for node in nodes
                if node.key in tasks and node.owner is not None
            }
            # Annotations on a layer survive, unlike those on a Dask array, and are thread-safe.
            layer = MaterializedLayer(tasks, annotations={"workers": owners.get})
            keys = list(dict.fromkeys(node.key for node in (*keep, *fetch) if node.key in tasks))
            if keys:
                submitted = HighLevelGraph({graph.token: layer}, {graph.token: set()})
                futures = dict(zip(keys, self.client.get(submitted, keys, sync=False), strict=True))
            known = self._handles | self._scattered | futures
            wanted = [known[node.key] for node in fetch]
            fetched = self._watch(graph, nodes, futures, wanted, silent)
            identities, records = ask(self.client, internals.conclude, keys, graph.token)
        except BaseException:
            for future in futures.values():
                future.release()
            raise
        self.note_survivors(identities)
        self._measure(records)
        # New references, so that releasing this run's futures leaves the result whole.
        kept: dict[Key, Future] = {node.key: Future(node.key, self.client) for node in keep}
        self._results.update(kept.values())
        for future in futures.values():
            future.release()
        for node in sent:
            if graph.owns(node) and node.key in self._scattered:
                self._scattered.pop(node.key).release()
        return Outcome(kept, fetched, len(steps))

    def _send(self, graph: Graph, nodes: Sequence[Sent]) -> dict[Key, Task]:
        """Scatter the caller's data, or return it as tasks if there is little of it."""
        nodes = [node for node in nodes if node.key not in self._scattered]
        if sum(sizeof(node.value) for node in nodes) <= _EMBEDDED_BYTES:
            for node in nodes:
                # It may have been in an earlier graph, and a key is pinned only once.
                node.key = node.key if graph.owns(node) else graph.key("input")
            return {node.key: Task(node.key, _identity, node.value) for node in nodes}
        batches: dict[tuple[int, int], dict[Key, Any]] = defaultdict(dict)
        nbytes: dict[int, int] = defaultdict(int)
        for node in nodes:
            rank = node.owner or 0
            batches[rank, nbytes[rank] // _SCATTER_BYTES][node.key] = node.value
            nbytes[rank] += sizeof(node.value)
        for (rank, _), values in batches.items():
            worker = self.workers[rank]

            def check(worker: internals.Worker = worker) -> None:
                if worker not in ask(self.client, internals.survey, [])[0]:
                    self.measurement.lost.add(worker.identity)
                    raise SentDataLostError(LOST_DATA)

            try:
                sending = internals.scatter(self.client, values, worker.address)
                self._scattered |= wait_for(self.client, sending, check, lambda: 1.0)
            except OSError:
                time.sleep(1)  # for the scheduler to notice, if the worker has died
                check()
                raise
            self._holders |= {key: {worker.address} for key in values}
        return {}

    def _watch(
        self,
        graph: Graph,
        nodes: Sequence[Node],
        futures: Mapping[Key, Future],
        fetch: list[Future],
        silent: bool,
    ) -> list[Any]:
        watch, counted = (
            Watch(self.client, self.note_survivors),
            [] if silent else list(milestones(nodes)),
        )

        def check() -> None:
            done = watch.tend(list(futures), graph.token, counted)
            if counted:
                self.progress(done / len(counted))

        finishing = internals.finish(self.client, list(futures.values()), fetch)
        try:
            return list(wait_for(self.client, finishing, check, lambda: watch.interval))
        except CancelledError:
            inputs = [node.key for node in nodes if node.key in self._handles]
            workers, found = ask(self.client, internals.survey, [*inputs, *self._scattered])
            self.note_survivors({worker.identity for worker in workers})
            missing = [k for k, (state, _, _) in enumerate(found) if not state]
            if missing and min(missing) >= len(inputs):
                raise SentDataLostError(LOST_DATA) from None
            if missing:
                raise ClusterError(LOST_DATA) from None
            raise ClusterError(
                "This call's tasks were cancelled, for instance by client.restart(). Repeat it."
            ) from None

    def note_survivors(self, identities: set[str]) -> None:
        self.measurement.lost |= {worker.identity for worker in self.workers} - identities

    def _measure(self, records: Sequence[internals.Record]) -> None:
        received = set()
        transfers: dict[int, list[tuple[float, float]]] = defaultdict(list)
        for record in records:
            if record.address not in self._ranks:
                # A worker that joined, and took over from one that was lost.
                self._ranks[record.address] = self.measurement.add_rank()
            rank = self._ranks[record.address]
            self.measurement.add_seconds(rank, record.seconds)
            transfers[rank] += record.transfers
            for key, nbytes in record.foreign:
                if record.address not in self._holders.get(key, ()):
                    received.add((rank, key, nbytes))
        for rank, _, nbytes in received:
            self.measurement.received[rank] += nbytes
        for rank, intervals in transfers.items():
            self.measurement.add_seconds(rank, {COMMUNICATION: _covered(intervals)})


def _covered(intervals: Sequence[tuple[float, float]]) -> float:
    """The length of a union of intervals: transfers from several peers overlap."""
    total, reached = 0.0, 0.0
    for start, stop in sorted(intervals):
        total += max(0.0, stop - max(start, reached))
        reached = max(reached, stop)
    return total

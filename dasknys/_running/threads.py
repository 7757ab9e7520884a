"""Run graphs with no cluster, on this process's threads."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
import dask.threaded
from dask.sizeof import sizeof
from dask.system import CPU_COUNT
from dask.task_spec import DataNode
from dask.typing import Key
from distributed.system import MEMORY_LIMIT

from dasknys._blocks import allowance
from dasknys._graphs.graph import Graph, Node, Sent, Step, ancestry
from dasknys._graphs.source import Location
from dasknys._running.internals import Worker
from dasknys._running.runner import Outcome, Runner, as_task, milestones


class ThreadRunner(Runner):
    """Runs the same graphs on Dask's threaded scheduler. Its ranks share this process."""

    def __init__(self, ranks: int, progress: Callable[[float], None]) -> None:
        super().__init__(progress)
        self._threads = dask.config.get("num_workers", None) or CPU_COUNT
        self._enlist([Worker("", "", self._threads, MEMORY_LIMIT // ranks)] * ranks)
        self._blocks: dict[Key, Any] = {}

    def _locate(self, handles: Mapping[Key, Any]) -> dict[Key, Location]:
        if any(block is None for block in handles.values()):
            raise ValueError(
                "A is persisted on a cluster, but there is no current Client. Pass client=."
            )
        self._blocks.update(handles)
        return {key: Location((0,), sizeof(block)) for key, block in handles.items()}

    def run(
        self, graph: Graph, keep: Sequence[Node], fetch: Sequence[Node], *, silent: bool = False
    ) -> Outcome:
        nodes, turn, stopped = ancestry([*keep, *fetch]), threading.Lock(), threading.Event()
        pending = set() if silent else milestones(nodes)
        total, lock = len(pending), threading.Lock()

        def run_step(place: tuple[Key, int], phase: str, function: Any, *args: Any) -> Any:
            granted = allowance.Allowance(self._threads, turn, stopped.is_set)
            with allowance.using(granted), allowance.timed(phase):
                result = function(*args)
            with lock:
                self.measurement.add_seconds(place[1], granted.seconds)
                if place[0] in pending and not stopped.is_set():
                    pending.remove(place[0])
                    self.progress(1 - len(pending) / total)
            return result

        tasks: dict[Key, Any] = {}
        for node in nodes:
            if isinstance(node, Step):
                tasks[node.key] = as_task(node, run_step, (node.key, node.owner or 0))
            else:
                value = node.value if isinstance(node, Sent) else self._blocks[node.key]
                tasks[node.key] = DataNode(node.key, value)
        try:
            keys: Any = [[node.key for node in keep], [node.key for node in fetch]]
            kept, fetched = dask.threaded.get(tasks, keys, num_workers=self._threads)
        finally:
            stopped.set()
        steps = sum(isinstance(node, Step) for node in nodes)
        return Outcome(dict(zip(keys[0], kept, strict=True)), list(fetched), steps)

"""Turn a Dask array's graph into jobs, so that a block is made by the task that multiplies it.

Pinned tasks bypass the scheduler's queue. If loading were a task of its own, the workers would
load all of A as fast as they could.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.task_spec import Alias, DataNode, GraphNode
from dask.typing import Key

from dasknys._graphs.graph import Held, Node, follow
from dasknys._graphs.source import SharedTask, Source
from dasknys._planning.boxes import Box, spans
from dasknys._planning.jobs import Job

Index = tuple[int, int]


@dataclass(frozen=True)
class Recipe:
    """A small graph that runs inside one task, dropping each value after its last use."""

    inputs: tuple[Key, ...]
    tasks: tuple[tuple[Key, GraphNode], ...]
    outputs: tuple[Key, ...]

    def __call__(self, *inputs: Any) -> list[Any]:
        values = dict(zip(self.inputs, inputs, strict=True))
        uses = Counter(key for _, task in self.tasks for key in task.dependencies)
        for key, task in self.tasks:
            values[key] = task(values)
            for used in task.dependencies:
                uses[used] -= 1
                if not uses[used] and used not in self.outputs:
                    del values[used]
        return [values[key] for key in self.outputs]


def boxes_of(A: da.Array) -> dict[Index, Box]:
    rows, cols = map(spans, A.chunks)
    boxes = {(i, j): Box(rows[i], cols[j]) for i, j in np.ndindex(A.numblocks)}
    return {index: box for index, box in boxes.items() if box.size}


def from_dask(A: da.Array, dtype: np.dtype) -> Source:
    boxes = boxes_of(A)
    keys: dict[Index, Key] = {index: (A.name, *index) for index in boxes}
    # Futures vanish in the conversion, so what the tasks lack is in the workers' memory.
    tasks = convert_legacy_graph(dict(A.__dask_optimize__(A.dask, list(keys.values()))))
    order = _in_running_order(tasks, keys.values())
    private, paired = _private_tasks(tasks, order, keys)

    jobs = []
    for i, j in boxes:
        pair = min(i, j), max(i, j)
        indices = [(i, j), (j, i)] if pair in paired else [(i, j)]
        if pair not in paired or i < j:
            recipe = _recipe(tasks, private, [keys[index] for index in indices])
            transient = not all(isinstance(task, Alias | DataNode) for _, task in recipe.tasks)
            job_boxes = tuple(boxes[index] for index in indices)
            jobs.append(Job(job_boxes, recipe.inputs, recipe if recipe.tasks else None, transient))

    data: dict[Key, Node] = {}
    shared = {}
    for key in _in_running_order(tasks, (key for job in jobs for key in job.keys)):
        if key in tasks:
            recipe = _recipe(tasks, {key}, [key])
            is_an_alias = (
                isinstance(tasks[key], Alias) or getattr(tasks[key], "func", None) is follow
            )
            shared[key] = SharedTask(
                recipe.inputs, recipe, isinstance(tasks[key], DataNode), is_an_alias
            )
        else:
            data[key] = Held(key, None)
    return Source(A.shape, dtype, jobs, data, shared)


def _in_running_order(
    tasks: Mapping[Key, GraphNode], outputs: Iterable[Key], within: Any = None
) -> list[Key]:
    """Depth first, which keeps few values alive. It looks behind only the keys in `within`."""
    within = tasks if within is None else within
    order, seen = [], set()
    stack = [(key, False) for key in reversed(list(outputs))]
    while stack:
        key, ready = stack.pop()
        if ready:
            order.append(key)
        elif key not in seen:
            seen.add(key)
            stack.append((key, True))
            if key in within:
                stack.extend((parent, False) for parent in tasks[key].dependencies)
    return order


def _private_tasks(
    tasks: Mapping[Key, GraphNode], order: Sequence[Key], keys: Mapping[Index, Key]
) -> tuple[set[Key], set[Index]]:
    """The tasks that serve one block or one mirrored pair, as in M + M.T; and those pairs.

    A task that also feeds a shared one, as M's blocks do in M - M.mean(), is still private. It
    runs twice, which is better than holding all of M until the mean is known.
    """
    served: dict[Key, set[Index]] = {key: {index} for index, key in keys.items()}
    private, paired = set(), set()
    for key in reversed(order):
        blocks = served.get(key, set())
        pairs = {(min(index), max(index)) for index in itertools.islice(blocks, 3)}
        if key in tasks and len(pairs) == 1:
            private.add(key)
            if len(blocks) == 2:
                paired |= pairs
            for parent in tasks[key].dependencies:
                served.setdefault(parent, set()).update(blocks)
    return private, paired


def _recipe(tasks: Mapping[Key, GraphNode], private: set[Key], outputs: Sequence[Key]) -> Recipe:
    order = _in_running_order(tasks, outputs, private)
    inputs = tuple(key for key in order if key not in private)
    return Recipe(
        inputs, tuple((key, tasks[key]) for key in order if key in private), tuple(outputs)
    )

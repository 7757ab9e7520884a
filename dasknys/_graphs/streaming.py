"""One pass over A: each rank folds its jobs into a running value, in a short chain of tasks.

A chain needs no barrier, bounds the blocks that exist at once, and shows progress.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dask.typing import Key

from dasknys._blocks import allowance, arrays
from dasknys._blocks.arrays import Block
from dasknys._graphs.graph import COMMUNICATION, LOAD, Graph, Node, Nodes, Piece
from dasknys._graphs.source import Source, in_batches, tiles_of
from dasknys._graphs.tiles import fill
from dasknys._planning.boxes import Box, Group, shares_of
from dasknys._planning.jobs import Job

# A task costs a round trip to the scheduler, so it should hold a second or two of work.
_TASK_MULTIPLIES = 6e10
_LONGEST_CHAIN = 16
_SHARED_BYTES = 32 << 20
# Making an entry of A, rather than finding it in memory, takes as long as this many multiplies.
_MAKING = 200


class Fold(NamedTuple):
    """`function(value so far or None, batches of tiles, *args)` gives the next value."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    # Multiplications for each entry of A, and the size of the running value.
    work: int = 0
    nbytes: int = 0


class Pass:
    """Builds the tasks that give each rank its jobs, and those that use them."""

    def __init__(self, graph: Graph, source: Source) -> None:
        self.graph, self.source = graph, source
        self._nodes = dict(source.data)

    def deliver(self, work: Mapping[int, Sequence[Job]]) -> dict[int, list[Job]]:
        """Each rank's jobs. A block whose home is elsewhere is made and cut there."""
        return {rank: [self._brought(job, rank) for job in jobs] for rank, jobs in work.items()}

    def _brought(self, job: Job, rank: int) -> Job:
        if job.home in (None, rank):
            return job
        keys, nodes = self._inputs([job], job.home, None)
        sent = self.graph.add("send", job.home, COMMUNICATION, _cut_out, job, keys, nodes)
        boxes = tuple(box for box in job.windows if box.size)
        return Job(boxes, (self._known(sent),), list)

    def assemble(self, work: Mapping[int, Sequence[Job]], groups: Sequence[Group]) -> list[Piece]:
        """Each rank's share of A as one block."""
        pieces = []
        for box, rank in shares_of(groups):
            jobs = work[rank]
            node = self._nodes.get(jobs[0].keys[0]) if jobs[0].keys else None
            if node is None or node.owner != rank or jobs[0].make or jobs[0].boxes != (box,):
                keys, nodes = self._inputs(jobs, rank, None)
                node = self.graph.add("assemble", rank, LOAD, _assemble, box, jobs, keys, nodes)
            pieces.append(Piece(box, node))
        return pieces

    def job_for(self, piece: Piece) -> Job:
        return Job((piece.box,), (self._known(piece.node),))

    def fold(
        self, name: str, phase: str, work: Mapping[int, Sequence[Job]], folds: Mapping[int, Fold]
    ) -> dict[int, Node]:
        chains = {rank: self._chain(jobs, folds[rank]) for rank, jobs in work.items()}
        latest: dict[int, Node] = {}
        # Task by task across the ranks, so that a shared task goes to the first that needs it.
        for position in range(max(map(len, chains.values()))):
            for rank, chain in chains.items():
                if position < len(chain):
                    jobs, previous = chain[position], latest.get(rank)
                    keys, nodes = self._inputs(jobs, rank, previous)
                    function, args = folds[rank][:2]
                    arguments = function, previous, jobs, keys, nodes, self.source.dtype.itemsize
                    latest[rank] = self.graph.add(name, rank, phase, _fold_jobs, *arguments, *args)
        return latest

    def _known(self, node: Node) -> Key:
        self._nodes[node.key] = node
        return node.key

    def _chain(self, jobs: Sequence[Job], fold: Fold) -> list[list[Job]]:
        total = sum(job.size for job in jobs)
        work = total * fold.work + _MAKING * sum(job.size for job in jobs if job.transient)
        limit = total / max(1, min(_LONGEST_CHAIN, math.floor(work / _TASK_MULTIPLIES)))
        shared = self.source.shared
        if any(key in shared and not shared[key].literal for job in jobs for key in job.keys):
            # A task holds all its inputs at once, and copies the running value.
            limit = min(limit, max(_SHARED_BYTES, 4 * fold.nbytes) / self.source.dtype.itemsize)
        chain: list[list[Job]] = [[]]
        size = 0
        for job in jobs:
            if size and size + job.size / 2 > limit:
                chain.append([])
                size = 0
            chain[-1].append(job)
            size += job.size
        return chain

    def _inputs(
        self, jobs: Sequence[Job], rank: int | None, after: Node | None
    ) -> tuple[list[Key], Nodes]:
        keys = list(dict.fromkeys(key for job in jobs for key in job.keys))
        direct = set(keys)
        stack = [key for key in keys if key not in self._nodes]
        while stack:
            key = stack.pop()
            if key in self._nodes:
                continue
            task = self.source.shared[key]
            if missing := [parent for parent in task.inputs if parent not in self._nodes]:
                stack += [key, *missing]
                continue
            # Waiting for the previous task keeps loads from running ahead of their use. What all
            # ranks need before they start, such as a mean, is left to Dask to spread.
            owner = rank if after or key in direct else None
            parents = Nodes(self._nodes[parent] for parent in task.inputs)
            self._nodes[key] = self.graph.add(
                "load", owner, LOAD, _share, task.make, parents, after
            )
        return keys, Nodes(self._nodes[key] for key in keys)


def _share(make: Callable[..., Sequence[Any]], inputs: Sequence[Any], _after: Any) -> Any:
    return make(*inputs)[0]


def _cut_out(job: Job, keys: Sequence[Key], values: Sequence[Any]) -> list[Block]:
    tiles = tiles_of(job, dict(zip(keys, values, strict=True)))
    return [arrays.copy(block) if job.window else block for _, block in tiles]


def _assemble(box: Box, jobs: Sequence[Job], keys: Sequence[Key], values: Sequence[Any]) -> Block:
    with allowance.thread_pool():
        tiles = itertools.chain.from_iterable(
            in_batches(jobs, dict(zip(keys, values, strict=True)), 8)
        )
        is_whole = jobs[0].boxes == (box,) and not jobs[0].window
        return next(tiles)[1] if is_whole else fill(box, tiles)


def _fold_jobs(
    function: Callable[..., Any],
    previous: Any,
    jobs: Sequence[Job],
    keys: Sequence[Key],
    values: Sequence[Any],
    itemsize: int,
    *args: Any,
) -> Any:
    with allowance.thread_pool():
        return function(
            previous, in_batches(jobs, dict(zip(keys, values, strict=True)), itemsize), *args
        )

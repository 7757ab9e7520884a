"""Iterate with a symmetric A inside one gang, so that the scheduler sees no iteration.

A method writes its loop as an MPI program would, for vectors whose rows are divided among the
members. It gets an `Operator`, and must branch only on what `Operator.total` returns.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.typing import Key

from dasknys._blocks import allowance, arrays
from dasknys._graphs import checks, local
from dasknys._graphs.collectives import all_gather, reduce_scatter
from dasknys._graphs.graph import FIRST, LOAD, OTHER, ByRank, Step
from dasknys._graphs.peers import Peers
from dasknys._graphs.source import in_batches
from dasknys._graphs.streaming import Pass, Repeatable
from dasknys._graphs.tiles import Tile, assemble
from dasknys._graphs.trees import Tree, all_reduce
from dasknys._planning.boxes import Box, Group, boxes_by_rank, groups_by_rank, shares_of, spans
from dasknys._planning.placement import Placement


@dataclass(frozen=True)
class _Part:
    """One rank's part of A."""

    n: int
    dtype: np.dtype
    jobs: Repeatable
    groups: Sequence[Group]
    rows: Sequence[range]
    # For A = XXᵀ, whose jobs give X, the number of X's columns.
    inner: int | None


class Operator:
    """A, as one member sees it. Vectors are NumPy arrays of that member's rows, end to end."""

    def __init__(self, peers: Peers, part: _Part, inputs: Sequence[Any]) -> None:
        self._peers, self._part = peers, part
        self._values = dict(zip(part.jobs.keys, inputs, strict=True))

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """One pass over A, with an All-Gather of x before it and a Reduce-Scatter after it."""
        part, cols = self._part, range(x.shape[1])
        everyone = Group(Box(range(part.n), cols), self._peers.ranks)
        operand = all_gather(self._peers, everyone, self.tiles(x))
        if part.inner:
            box = Box(range(part.inner), cols)
            operand = self.total(self._fold(local.add_transposed, box, operand))
        groups = [replace(group, box=Box(group.box.rows, cols)) for group in part.groups]
        sums = self._fold(local.add_products, [group.box for group in groups], operand)
        tiles = reduce_scatter(self._peers, groups, [sums] if len(groups) == 1 else sums)
        y = self.rows_in([Tile(box, arrays.to_host(block)) for box, block in tiles], len(cols))
        if not np.isfinite(y).all():
            raise ValueError(checks.NOT_FINITE)
        return y

    def total(self, term: np.ndarray) -> np.ndarray:
        """The sum over the members, and the very same on each."""
        return all_reduce(self._peers, term)

    def report(self, fraction: float) -> None:
        """Move the caller's progress bar."""
        if self._peers.rank == self._peers.ranks[0]:
            allowance.current().report(fraction)

    def tiles(self, x: np.ndarray) -> list[Tile]:
        places = spans(map(len, self._part.rows))
        return [
            Tile(Box(rows, range(x.shape[1])), x[place.start : place.stop])
            for rows, place in zip(self._part.rows, places, strict=True)
        ]

    def rows_in(self, tiles: Sequence[Tile], width: int) -> np.ndarray:
        """The reverse of `tiles`."""
        blocks = [assemble(Box(rows, range(width)), tiles) for rows in self._part.rows]
        return arrays.concatenate(blocks) if blocks else np.zeros((0, width))

    def gathered(self, x: np.ndarray) -> np.ndarray | None:
        """All the rows, on the first member."""
        tiles = Tree(self._peers).gather(self.tiles(x))
        return assemble(Box(range(self._part.n), range(x.shape[1])), tiles) if tiles else None

    def _fold(self, function: Callable[..., Any], *args: Any) -> Any:
        with allowance.thread_pool(), allowance.timed(FIRST):
            return function(None, self._batches(), *args, self._part.dtype)

    def _batches(self) -> Iterator[list[Tile]]:
        values = dict(self._values)
        for jobs, remade, dropped in self._part.jobs.stretches:
            with allowance.timed(LOAD):
                _make(remade, values)
            yield from in_batches(jobs, values, self._part.dtype.itemsize)
            for key in dropped:
                del values[key]


def _make(tasks: Mapping[Key, Any], values: dict[Key, Any]) -> None:
    for key, task in tasks.items():
        [values[key]] = task.make(*(values[parent] for parent in task.inputs))


def iterate(
    A: Pass, placement: Placement, name: str, loop: Callable[..., Any], *args: Any
) -> dict[int, Step]:
    """A gang whose members call `loop(operator, *args)`.

    A must stay in place. A member's rows are its shares of `placement.B`, and its tiles among the
    args must lie there.
    """
    n, dtype = A.source.shape[0], A.source.dtype
    inner = len(placement.inner.box.rows) if placement.inner else None
    groups, boxes = groups_by_rank(placement.B), boxes_by_rank(shares_of(placement.B))
    parts, inputs = {}, {}
    for rank, jobs in placement.work.items():
        repeatable, inputs[rank] = A.repeatable(jobs, rank)
        rows = [box.rows for box in boxes.get(rank, ())]
        parts[rank] = _Part(n, dtype, repeatable, groups[rank], rows, inner)
    # Tiles that lie elsewhere are empty, and their ranks have no part in the loop.
    own = [arg.among(parts) if isinstance(arg, ByRank) else arg for arg in args]
    return A.graph.gang(name, OTHER, _member, loop, ByRank(parts), ByRank(inputs), *own)


def _member(
    peers: Peers, loop: Callable[..., Any], part: _Part, inputs: Sequence[Any], *args: Any
) -> Any:
    return loop(Operator(peers, part, inputs), *args)

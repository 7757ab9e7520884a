"""Iterate with A inside one gang, so that the scheduler sees no iteration.

A method writes its loop as an MPI program would, for vectors whose rows are divided among the
members. It gets an `Operator`, and must branch only on what `total` and `decide` return.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from dask.typing import Key

from dasknys._algorithms import checks
from dasknys._blocks import allowance, arrays
from dasknys._blocks.arrays import DOUBLE, Block
from dasknys._blocks.products import Columns
from dasknys._collectives.gather_and_reduce import all_gather, reduce_scatter
from dasknys._collectives.peers import Message, Peers
from dasknys._collectives.tiles import Tile, assemble, cut
from dasknys._collectives.trees import Tree, all_reduce
from dasknys._graphs import local
from dasknys._graphs.graph import FIRST, LOAD, OTHER, ByRank, Step
from dasknys._graphs.source import in_batches
from dasknys._graphs.streaming import Pass, Repeatable
from dasknys._planning.boxes import (
    Box,
    Group,
    Share,
    boxes_by_rank,
    groups_by_rank,
    shares_of,
    spans,
)
from dasknys._planning.placement import Placement

T = TypeVar("T")
# What a pass multiplies in place of A's own tiles, such as their squares.
View: TypeAlias = Callable[[local.Batches], local.Batches] | None


@dataclass(frozen=True)
class _Part:
    """One rank's part of A."""

    shape: tuple[int, int]
    dtype: np.dtype
    jobs: Repeatable
    groups: Sequence[Group]
    rows: Sequence[range]
    # Where those are among all the members' runs of rows, and how many runs there are.
    runs: tuple[Sequence[int], int]
    # For A = XXᵀ, whose jobs give X, the number of X's columns.
    inner: int | None


class Operator:
    """A, as one member sees it. Vectors are NumPy arrays of that member's rows, end to end."""

    def __init__(self, peers: Peers, part: _Part, inputs: Sequence[Any]) -> None:
        self.peers, self.tree, self._part = peers, Tree(peers), part
        self._values = dict(zip(part.jobs.keys, inputs, strict=True))
        self.shape, self.dtype, self.rows, self.runs = part.shape, part.dtype, part.rows, part.runs
        # An empty block on A's device, once A has been read.
        self.like: Block = None

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """One pass over a square A, between an All-Gather of x and a Reduce-Scatter."""
        return self.times(self.everywhere(self.tiles(x), self.shape[0], x.shape[1]), x.shape[1])

    def times(self, operand: np.ndarray | Columns, width: int, view: View = None) -> np.ndarray:
        """The same for vectors that every member has whole, or for columns of Ω."""
        if self._part.inner:
            box = Box(range(self._part.inner), range(width))
            operand = self.total(self._fold(view, local.add_transposed, box, operand))
        sums = self.summed(width, local.add_products, operand, view=view)
        return _finite(self.rows_in([Tile(box, arrays.to_host(each)) for box, each in sums], width))

    def transposed_times(self, y: np.ndarray, view: View = None) -> np.ndarray:
        """This member's even share of the rows of Aᵀy."""
        cols = range(y.shape[1])
        # Pages that are never written take no memory.
        operand = np.zeros((self.shape[0], len(cols)), self.dtype)
        for group in self._groups(len(cols)):
            own = cut(self.tiles(y), group.box)
            operand[group.box.slices] = all_gather(self.peers, group, own)
        everyone = self.evenly(len(cols))
        term = self._fold(view, local.add_transposed, everyone.box, operand)
        shares = reduce_scatter(self.peers, [everyone], [term])
        return _finite(arrays.to_host(shares[0].block)) if shares else np.zeros((0, len(cols)))

    def summed(
        self, width: int, add: Callable[..., Any], *args: Any, view: View = None
    ) -> list[Tile]:
        """One pass with a function like `local.add_products`, and this member's share of it."""
        groups = self._groups(width)
        sums = self._fold(view, add, [group.box for group in groups], *args)
        return reduce_scatter(self.peers, groups, [sums] if len(groups) == 1 else sums)

    def evenly(self, width: int) -> Group:
        """Vectors with an entry for each column of A, divided among the members."""
        return Group(Box(range(self.shape[1]), range(width)), self.peers.ranks)

    def everywhere(self, tiles: Sequence[Tile], length: int, width: int) -> np.ndarray:
        everyone = Group(Box(range(length), range(width)), self.peers.ranks)
        return all_gather(self.peers, everyone, tiles)

    def total(self, term: np.ndarray) -> np.ndarray:
        """The sum over the members, and the very same on each."""
        return all_reduce(self.peers, term)

    def decide(self, function: Callable[[], T]) -> T:
        """The first member's result, on all: LAPACK may round differently on each processor."""
        with allowance.all_threads():
            own = function() if self.tree.is_root else None
        return cast(T, self.tree.broadcast(Message(note=own)).note)

    def report(self, fraction: float) -> None:
        """Move the caller's progress bar."""
        if self.tree.is_root:
            allowance.current().report(fraction)

    def tiles(self, x: Block, runs: Sequence[range] | None = None) -> list[Tile]:
        """Of a matrix in this member's rows, or in other runs of rows."""
        runs = self.rows if runs is None else runs
        return [
            Tile(Box(rows, range(x.shape[1])), x[place.start : place.stop, :])
            for rows, place in zip(runs, spans(map(len, runs)), strict=True)
        ]

    def rows_in(self, tiles: Sequence[Tile], width: int, like: Block = None) -> Block:
        """The reverse of `tiles`. A member with no rows gets an empty block like `like`."""
        blocks = [assemble(Box(rows, range(width)), tiles) for rows in self.rows]
        return arrays.concatenate(blocks) if blocks else arrays.zeros((0, width), DOUBLE, like)

    def gathered(self, x: np.ndarray) -> np.ndarray | None:
        """All the rows, on the first member."""
        tiles = self.tree.gather(self.tiles(x))
        return assemble(Box(range(self.shape[0]), range(x.shape[1])), tiles) if tiles else None

    def batches(self) -> Iterator[list[Tile]]:
        """This member's tiles of A, or of a kernel's points, a few at a time."""
        values = dict(self._values)
        for jobs, remade, dropped in self._part.jobs.stretches:
            with allowance.timed(LOAD):
                _make(remade, values)
            for tiles in in_batches(jobs, values, self.dtype.itemsize):
                if self.like is None:
                    self.like = arrays.zeros((0, 0), self.dtype, tiles[0].block)
                yield tiles
            for key in dropped:
                del values[key]

    def _groups(self, width: int) -> list[Group]:
        cols = range(width)
        return [replace(group, box=Box(group.box.rows, cols)) for group in self._part.groups]

    def _fold(self, view: View, function: Callable[..., Any], *args: Any) -> Any:
        with allowance.thread_pool(), allowance.timed(FIRST):
            batches = view(self.batches()) if view else self.batches()
            return function(None, batches, *args, self.dtype)


def _finite(vectors: np.ndarray) -> np.ndarray:
    if not np.isfinite(vectors).all():
        raise ValueError(checks.NOT_FINITE)
    return vectors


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
    shape, dtype = A.source.shape, A.source.dtype
    inner = len(placement.inner.box.rows) if placement.inner else None
    shape = (shape[0], shape[0]) if inner else shape
    groups, boxes = groups_by_rank(placement.B), boxes_by_rank(shares_of(placement.B))
    runs = {share.box.rows: k for k, share in enumerate(rows_in_order(placement))}
    parts, inputs = {}, {}
    for rank, jobs in placement.work.items():
        repeatable, inputs[rank] = A.repeatable(jobs, rank)
        rows = [box.rows for box in boxes.get(rank, ())]
        own_runs = [runs[each] for each in rows], len(runs)
        parts[rank] = _Part(shape, dtype, repeatable, groups[rank], rows, own_runs, inner)
    # Tiles that lie elsewhere are empty, and their ranks have no part in the loop.
    own = [arg.among(parts) if isinstance(arg, ByRank) else arg for arg in args]
    return A.graph.gang(name, OTHER, _member, loop, ByRank(parts), ByRank(inputs), *own)


def rows_in_order(placement: Placement) -> list[Share]:
    return sorted(shares_of(placement.B), key=lambda share: share.box.corner)


def with_width(placement: Placement, width: int) -> list[Share]:
    """The shares of a matrix whose rows the members of `iterate` return."""
    return [Share(Box(box.rows, range(width)), rank) for box, rank in shares_of(placement.B)]


def _member(
    peers: Peers, loop: Callable[..., Any], part: _Part, inputs: Sequence[Any], *args: Any
) -> Any:
    return loop(Operator(peers, part, inputs), *args)

"""A, as one member of a gang that iterates sees it.

A method writes its loop as an MPI program would, for vectors whose rows are divided among the
members. It gets an `Operator`, and must branch only on what `total`, `decide` and `agreed` return.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from dask.typing import Key

from dasknys._algorithms import checks
from dasknys._blocks import arrays, task_context
from dasknys._blocks.arrays import Block
from dasknys._blocks.products import OmegaColumns
from dasknys._blocks.steps import Steps
from dasknys._collectives.all_to_all import all_to_all
from dasknys._collectives.gather_and_reduce import all_gather_tiles, reduce_scatter
from dasknys._collectives.peers import Message, Peers
from dasknys._collectives.tiles import Rows, Tile, assemble, cut
from dasknys._collectives.trees import Tree, all_reduce
from dasknys._graphs import delivery, local
from dasknys._graphs.delivery import Delivery
from dasknys._graphs.graph import FIRST, LOAD
from dasknys._graphs.source import in_batches
from dasknys._graphs.spool import Spool
from dasknys._graphs.streaming import Repeatable
from dasknys._planning.boxes import (
    Box,
    Group,
    Share,
    spans,
)
from dasknys._planning.exchanges import Exchange
from dasknys._planning.traffic import Tally

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class OwnPart:
    """One rank's part of A."""

    shape: tuple[int, int]
    dtype: np.dtype
    # Its jobs, for every pass; or its part in bringing A, once, to where it is then held.
    jobs: Repeatable | Delivery
    # Whether that is on its disk.
    spooled: bool
    # The runs of A's rows and of its columns in which it has tiles, and its shares of them.
    row_groups: Sequence[Group]
    column_groups: Sequence[Group]
    rows: Sequence[range]
    columns: Sequence[range]
    # For a square A, its part in taking vectors from the first shares to the second.
    crossing: Exchange | None
    # Where its rows are among all the members' runs of rows, and how many runs there are.
    runs: tuple[Sequence[int], int]
    # For A = XXᵀ, whose jobs give X, the number of X's columns.
    inner: int | None


class Operator:
    """A, as one member sees it.

    A member has the `rows` of vectors with an entry for each row of A, end to end, and the
    `columns` of those with one for each column. They lie on A's device, except for `@`.
    """

    def __init__(self, peers: Peers, part: OwnPart, inputs: Sequence[Any]) -> None:
        self.peers, self.tree, self._part, self._inputs = peers, Tree(peers), part, inputs
        self.shape, self.dtype, self.runs = part.shape, part.dtype, part.runs
        self.rows, self.columns = part.rows, part.columns
        # The runs of rows, and of columns, in which it has tiles.
        self.tiled_rows = [group.box.rows for group in part.row_groups]
        self.tiled_columns = [group.box.rows for group in part.column_groups]
        # An empty block on A's device, once A has been looked at.
        self.like: Block = None
        self.tally = Tally()
        # It is shown the tiles of the next pass, as they are read.
        self.observer: Callable[[list[Tile]], None] | None = None
        self._begun: Iterator[list[Tile]] | None = None
        with task_context.timed(LOAD):
            if isinstance(part.jobs, Delivery) and part.spooled:
                assert part.jobs.share is not None
                self._spool = Spool(part.jobs.share, delivery.in_rounds(peers, part.jobs, inputs))
            elif isinstance(part.jobs, Delivery):
                self._held = delivery.held_tiles(peers, part.jobs, inputs)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """One pass over a square A, for vectors on the host."""
        return arrays.to_host(self.times(self.from_rows(x), x.shape[1]))

    def from_rows(self, x: Block) -> Rows:
        """The operand of `times`, for a square A and vectors in `rows`."""
        tiles, part, cols = self.tiles(x), self._part, range(x.shape[1])
        if part.inner:
            return Rows(tiles, self.shape[0])
        self.tally.across += _row_bytes(x)
        if part.crossing:
            targets = [Share(Box(box.rows, cols), rank) for box, rank in part.crossing.targets]
            boxes = [Box(box.rows, cols) for box in part.crossing.boxes]
            tiles = all_to_all(
                self.peers, part.crossing._replace(targets=targets, boxes=boxes), tiles
            )
        return self._gathered(part.column_groups, tiles, len(cols), self.shape[1])

    def from_columns(self, x: Block) -> Rows:
        """The same for any A, and vectors in `columns`."""
        self.tally.to_columns += _row_bytes(x)
        tiles = self.tiles(x, self.columns)
        return self._gathered(self._part.column_groups, tiles, x.shape[1], self.shape[1])

    def for_rows(self, y: Block) -> Rows:
        """The rows of y in which this member has tiles."""
        self.tally.to_rows += _row_bytes(y)
        return self._gathered(self._part.row_groups, self.tiles(y), y.shape[1], self.shape[0])

    def times(self, operand: Rows | OmegaColumns, width: int, steps: Steps = ()) -> Block:
        """This member's `rows` of the product, from one pass."""
        if self._part.inner:
            box = Box(range(self._part.inner), range(width))
            term = self._fold(steps, local.add_transposed, box, operand)
            operand = cast(Any, self.total(arrays.small_to_host(term)))
        sums = self.summed(width, local.add_products, operand, steps=steps)
        return _finite(self.rows_in(sums, width, self.like))

    def transposed_times(self, y: Block, steps: Steps = ()) -> Block:
        """This member's `columns` of Aᵀy, from one pass."""
        operand, width = self.for_rows(y), y.shape[1]
        boxes = [group.box for group in _widened(self._part.column_groups, width)]
        sums = self._fold(steps, local.add_transposed_products, boxes, operand)
        return _finite(self.summed_in_columns([sums] if len(boxes) == 1 else sums))

    def summed(
        self, width: int, add: Callable[..., Any], *args: Any, steps: Steps = ()
    ) -> list[Tile]:
        """One pass with a function like `local.add_products`, and this member's share of it."""
        groups = _widened(self._part.row_groups, width)
        sums = self._fold(steps, add, [group.box for group in groups], *args)
        self.tally.from_rows += width * self.dtype.itemsize
        return reduce_scatter(self.peers, groups, [sums] if len(groups) == 1 else sums)

    def summed_in_columns(self, terms: Sequence[Block]) -> Block:
        """From a term for each run of columns where it has tiles, to its `columns` of the sum."""
        self.tally.from_columns += _row_bytes(terms[0])
        return self._summed_among(self._part.column_groups, terms)

    def summed_in_rows(self, terms: Sequence[Block]) -> Block:
        """The same for its runs of rows."""
        self.tally.from_rows += _row_bytes(terms[0])
        return self._summed_among(self._part.row_groups, terms)

    def summed_triangle(self, term: np.ndarray) -> np.ndarray | None:
        """The sum of symmetric n x n terms, on the first member. One triangle of each travels."""
        if len(self.peers.ranks) == 1:
            return term
        self.tally.triangles += term.itemsize
        lower = np.tri(len(term), dtype=bool)
        entries = term[lower][:, None]
        group = Group(Box(range(len(entries)), range(1)), self.peers.ranks)
        tiles = self.tree.gather(reduce_scatter(self.peers, [group], [entries]))
        if not tiles:
            return None
        term[lower] = assemble(group.box, tiles)[:, 0]
        return np.where(lower, term, term.T)

    def total(self, term: np.ndarray, combine: Callable[..., Any] = operator.add) -> np.ndarray:
        """By default the sum over the members, and the very same on each."""
        self.tally.summed += term.nbytes
        return all_reduce(self.peers, term, combine)

    def decide(self, function: Callable[[], T]) -> T:
        """The first member's result, on all: LAPACK may round differently on each processor."""
        with task_context.all_threads():
            own = function() if self.tree.is_root else None
        return cast(T, self.tree.broadcast(Message(note=own)).note)

    def agreed(
        self, function: Callable[..., Sequence[np.ndarray]], *args: Any, large: bool = False
    ) -> Sequence[np.ndarray]:
        """The same for arrays, which count as words.

        Only `large` work gets BLAS's threads, which would spin on in the next product's way.
        """
        own: Sequence[np.ndarray] = ()
        if self.tree.is_root:
            with task_context.all_threads() if large else task_context.thread_pool():
                own = [np.ascontiguousarray(each) for each in function(*args)]
        blocks = self.tree.broadcast(Message(own)).blocks
        self.tally.broadcast += sum(block.nbytes for block in blocks)
        return blocks

    def report(self, fraction: float) -> None:
        """Move the caller's progress bar."""
        if self.tree.is_root:
            task_context.current().report(fraction)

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
        return arrays.concatenate(blocks) if blocks else arrays.zeros((0, width), self.dtype, like)

    def gathered(self, x: np.ndarray) -> np.ndarray | None:
        """All the rows, on the first member."""
        tiles = self.tree.gather(self.tiles(x))
        return assemble(Box(range(self.shape[0]), range(x.shape[1])), tiles) if tiles else None

    def find_device(self) -> None:
        """Set `like`, from the first tiles. They are kept for the first pass."""
        if self.like is None:
            _, self._begun = peeked(self.batches())

    def batches(self) -> Iterator[list[Tile]]:
        """This member's tiles of A, or of a kernel's points, a few at a time."""
        begun, self._begun = self._begun, None
        return begun or self._read()

    def _read(self) -> Iterator[list[Tile]]:
        observer, self.observer = self.observer, None
        for tiles in self._tiles():
            if self.like is None:
                self.like = arrays.zeros((0, 0), self.dtype, tiles[0].block)
            if observer:
                observer(tiles)
            yield tiles

    def _tiles(self) -> Iterable[list[Tile]]:
        if isinstance(self._part.jobs, Repeatable):
            return self._made(self._part.jobs)
        return self._spool.batches() if self._part.spooled else [list(self._held)]

    def _made(self, repeatable: Repeatable) -> Iterator[list[Tile]]:
        values = dict(zip(repeatable.keys, self._inputs, strict=True))
        for jobs, remade, dropped in repeatable.stretches:
            with task_context.timed(LOAD):
                _make(remade, values)
            yield from in_batches(jobs, values, self.dtype.itemsize)
            for key in dropped:
                del values[key]

    def _summed_among(self, groups: Sequence[Group], terms: Sequence[Block]) -> Block:
        shares = reduce_scatter(self.peers, _widened(groups, terms[0].shape[1]), terms)
        blocks = [tile.block for tile in shares]
        return arrays.concatenate(blocks) if blocks else terms[0][:0, :]

    def _gathered(
        self, groups: Sequence[Group], tiles: Sequence[Tile], width: int, length: int
    ) -> Rows:
        gathered = (
            all_gather_tiles(self.peers, group, cut(tiles, group.box))
            for group in _widened(groups, width)
        )
        return Rows(list(itertools.chain(*gathered)), length)

    def _fold(self, steps: Steps, function: Callable[..., Any], *args: Any) -> Any:
        with task_context.thread_pool(), task_context.timed(FIRST):
            batches: local.Batches = self.batches()
            if steps:
                batches = local.after_steps(batches, steps, self.dtype)
            return function(None, batches, *args, self.dtype)


def peeked(items: Iterator[T]) -> tuple[T, Iterator[T]]:
    """The first item of a pass over A, and all of the pass."""
    with task_context.thread_pool():
        first = next(items)
    return first, itertools.chain(iter([first]), items)


def _widened(groups: Sequence[Group], width: int) -> list[Group]:
    return [replace(group, box=Box(group.box.rows, range(width))) for group in groups]


def _row_bytes(x: Block) -> int:
    return x.shape[1] * arrays.itemsize(x)


def _finite(vectors: Block) -> Block:
    if not math.isfinite(arrays.largest(vectors)):
        raise ValueError(checks.NOT_FINITE)
    return vectors


def _make(tasks: Mapping[Key, Any], values: dict[Key, Any]) -> None:
    for key, task in tasks.items():
        [values[key]] = task.make(*(values[parent] for parent in task.inputs))

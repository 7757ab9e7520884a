"""The first product: which rank multiplies which block of A, and where the sums of B meet."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from dasknys._planning import costs, grids
from dasknys._planning.boxes import Box, Grid, Group, Tiling, on_grid, shares_of
from dasknys._planning.costs import Cost


class Input(NamedTuple):
    """Data that a parcel is made from, and the ranks that have it."""

    key: Hashable
    words: int
    holders: tuple[int, ...]


class Parcel(NamedTuple):
    """Blocks of A that come into being together: one chunk, or a tile and its mirror image.

    With no `home` they cost the same to make on any rank.
    """

    boxes: tuple[Box, ...]
    home: int | None
    inputs: tuple[Input, ...] = ()

    @property
    def size(self) -> int:
        return sum(box.size for box in self.boxes)


class Order(NamedTuple):
    """A rank is to use this parcel, or only its part inside a window."""

    parcel: int
    window: Box | None = None


@dataclass(frozen=True)
class Placement:
    grid: Grid
    orders: dict[int, list[Order]]
    # On a grid, the blocks A_ij and who gathers them. None when A stays where it lies.
    A: list[Group] | None
    B: list[Group]
    cost: Cost
    note: str = ""


def ideal(shape: tuple[int, int], cols: range, grid: Grid) -> Placement:
    """A already lies as the paper assumes, one share on each rank."""
    A = on_grid(Box(range(shape[0]), range(shape[1])), grid, 0, 1)
    B = on_grid(Box(range(shape[0]), cols), grid, 0, 2)
    cost = costs.all_gather(A) + Cost(tasks=math.prod(grid)) + costs.reduce_scatter(B)
    return Placement(grid, {}, A, B, cost)


def on_a_grid(
    parcels: Sequence[Parcel], shape: tuple[int, int], cols: range, grid: Grid
) -> Placement:
    """Bring A into the grid's layout first. That costs nothing if it already lies so."""
    base = ideal(shape, cols, grid)
    assert base.A is not None
    orders = orders_for(parcels, base.A)
    moved = _movement(parcels, orders)
    note = f"It includes {moved.words:,} words that bring A to its ranks." if moved.words else ""
    return Placement(grid, orders, base.A, base.B, base.cost + moved, note)


def orders_for(parcels: Sequence[Parcel], groups: Sequence[Group]) -> dict[int, list[Order]]:
    """What each rank needs for its share of these groups."""
    shares = shares_of(groups)
    tiling = Tiling([share.box for share in shares])
    orders: dict[int, list[Order]] = {share.rank: [] for share in shares}
    for index, parcel in enumerate(parcels):
        met = {k for box in parcel.boxes for k in tiling.meeting(box)}
        for k in sorted(met):
            orders[shares[k].rank].append(Order(index, shares[k].box if len(met) > 1 else None))
    return orders


def in_place(parcels: Sequence[Parcel], cols: range, workers: int) -> Placement:
    """Every parcel is multiplied at home, and only partial sums of B move."""
    orders: dict[int, list[Order]] = {}
    free = iter(_spread([parcel for parcel in parcels if parcel.home is None], workers))
    for index, parcel in enumerate(parcels):
        rank = next(free) if parcel.home is None else parcel.home
        orders.setdefault(rank, []).append(Order(index))
    B = _bands(parcels, orders, cols)
    cost = _movement(parcels, orders) + Cost(tasks=len(orders)) + costs.reduce_scatter(B)
    note = "Each block of A is multiplied where it lies or is made."
    return Placement((workers, 1, 1), orders, None, B, cost, note)


def cheapest(
    parcels: Sequence[Parcel],
    shape: tuple[int, int],
    cols: range,
    threads: Sequence[int],
    itemsize: int,
) -> Placement:
    """Leave A where it is, unless spreading it in row blocks is clearly faster."""
    workers = len(threads)
    staying = in_place(parcels, cols, workers)
    if workers == 1 or any(parcel.home is None for parcel in parcels):
        return staying
    per_entry = len(cols) * costs.SECONDS_PER_MULTIPLY
    loads = {
        rank: sum(parcels[order.parcel].size for order in orders)
        for rank, orders in staying.orders.items()
    }
    stay = max(load * per_entry / threads[rank] for rank, load in loads.items())
    even = sum(loads.values()) / workers * per_entry / min(threads)
    # The model is rough, so a move has to promise a quarter of the time, and more than noise.
    worthwhile = 0.75 * stay - 0.01
    if even >= worthwhile:
        return staying
    moving = on_a_grid(parcels, shape, cols, grids.for_sketch(*shape, len(cols), workers))
    # A worker that holds most of A has to send all that the others receive.
    sent = max(moving.cost.words, max(loads.values()) - sum(loads.values()) // workers)
    extra = costs.seconds(sent - staying.cost.words, moving.cost.tasks - workers, itemsize)
    return moving if even + extra < worthwhile else staying


def through_factor(X: Sequence[Parcel], cols: range, workers: int) -> Placement:
    """For A = XXᵀ with X in row blocks: B = X(XᵀΩ), and only the d x r product XᵀΩ moves."""
    base = in_place(X, cols, workers)
    inner = [Group(Box(X[0].boxes[0].cols, cols), tuple(sorted(base.orders)))]
    cost = base.cost + costs.reduce_scatter(inner) + costs.all_gather(inner)
    return replace(base, cost=cost, note="A = XXᵀ is applied as X(XᵀΩ).")


def _spread(parcels: Sequence[Parcel], workers: int) -> list[int]:
    """Equal runs in the given order. Whole block rows, which need no sums, if nearly as even."""
    singly = _runs([parcel.size for parcel in parcels], workers)
    if any(len(parcel.boxes) > 1 for parcel in parcels):
        return singly
    strips = [list(run) for _, run in itertools.groupby(parcels, lambda p: p.boxes[0].rows)]
    ranks = _runs([sum(parcel.size for parcel in strip) for strip in strips], workers)
    by_rows = [rank for rank, strip in zip(ranks, strips, strict=True) for _ in strip]

    def heaviest(choice: list[int]) -> int:
        loads: Counter[int] = Counter()
        for rank, parcel in zip(choice, parcels, strict=True):
            loads[rank] += parcel.size
        return max(loads.values(), default=0)

    return by_rows if heaviest(by_rows) <= 1.1 * heaviest(singly) else singly


def _runs(sizes: Sequence[int], workers: int) -> list[int]:
    total, ends = sum(sizes), itertools.accumulate(sizes)
    return [
        (2 * end - size) * workers // (2 * total) for size, end in zip(sizes, ends, strict=True)
    ]


def _bands(parcels: Sequence[Parcel], orders: dict[int, list[Order]], cols: range) -> list[Group]:
    """The longest runs of B's rows to which the same ranks contribute."""
    holders: dict[range, set[int]] = {}
    for rank, rank_orders in orders.items():
        for order in rank_orders:
            for box in parcels[order.parcel].boxes:
                holders.setdefault(box.rows, set()).add(rank)
    strips = sorted(holders, key=lambda rows: rows.start)
    bands = []
    for ranks, run in itertools.groupby(strips, lambda rows: tuple(sorted(holders[rows]))):
        merged = list(run)
        bands.append(Group(Box(range(merged[0].start, merged[-1].stop), cols), ranks))
    return bands


def _movement(parcels: Sequence[Parcel], orders: dict[int, list[Order]]) -> Cost:
    """Blocks that leave home, and inputs that the rank which makes a parcel does not have."""
    cost = Cost()
    fetched = set()
    for rank, rank_orders in orders.items():
        for index, window in rank_orders:
            parcel = parcels[index]
            maker = rank if parcel.home is None else parcel.home
            fetched |= {(maker, item) for item in parcel.inputs if maker not in item.holders}
            if maker != rank:
                words = sum((box & (window or box)).size for box in parcel.boxes)
                cost.received[rank] += words
                cost.held[rank] += words
                cost.tasks += 1
    for rank, item in fetched:
        cost.received[rank] += item.words
        cost.held[rank] += item.words
    return cost

"""Count what the collectives in `_graphs/collectives.py` will do, uneven splits included."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from dasknys._planning.bounds import rounds
from dasknys._planning.boxes import Group, Share, Tiling, shares_of

# Round figures for a Dask cluster on TCP. Only their ratios matter, and only to automatic choices.
SECONDS_PER_TASK = 1e-3
SECONDS_PER_BYTE = 1e-9
SECONDS_PER_MULTIPLY = 1e-10


@dataclass
class Cost:
    """By rank, the words received and the words held; and the tasks in all."""

    received: Counter[int] = field(default_factory=Counter)
    held: Counter[int] = field(default_factory=Counter)
    tasks: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        total = Cost(self.received.copy(), self.held.copy(), self.tasks + other.tasks)
        total.received.update(other.received)
        total.held.update(other.held)
        return total

    @property
    def words(self) -> int:
        return max(self.received.values(), default=0)

    @property
    def memory(self) -> int:
        return max(self.held.values(), default=0)


def seconds(words: float, tasks: int, itemsize: int) -> float:
    return words * itemsize * SECONDS_PER_BYTE + tasks * SECONDS_PER_TASK


def all_gather(groups: Iterable[Group]) -> Cost:
    cost = Cost()
    for group in groups:
        size = len(group.ranks)
        if size > 1:
            cost.tasks += 2 * size * rounds(size)
            for box, rank in group.shares:
                cost.received[rank] += group.box.size - box.size
                cost.held[rank] += group.box.size
    return cost


def reduce_scatter(groups: Iterable[Group]) -> Cost:
    """Includes the memory of the partial sums, and of what is left of them after one round."""
    cost = Cost()
    for group in groups:
        size = len(group.ranks)
        if size == 1:
            cost.held[group.ranks[0]] += group.box.size
            continue
        cost.tasks += 2 * size * rounds(size)
        edges = [0, *itertools.accumulate([share.box.size for share in group.shares] * 2)]
        # How many segments, from its own on, a rank receives in each round.
        counts = [min(1 << k, size - (1 << k)) for k in range(rounds(size))]
        held = 3 * group.box.size // 2
        for i, rank in enumerate(group.ranks):
            cost.held[rank] += held
            cost.received[rank] += sum([edges[i + count] - edges[i] for count in counts])
    return cost


def redistribute(sources: Sequence[Share], groups: Sequence[Group]) -> Cost:
    """In O(P log P), though the exchange itself may have P² messages."""
    targets = shares_of(groups)
    tiling = Tiling([target.box for target in targets])
    cost = Cost(tasks=len(targets))
    target_of = {}
    for box, rank in targets:
        cost.received[rank] = cost.held[rank] = box.size
        target_of[rank] = box
    for box, rank in sources:
        kept = (box & target_of[rank]).size if rank in target_of else 0
        cost.received[rank] -= kept
        cost.tasks += tiling.count(box) - bool(kept)
        if kept and box == target_of[rank]:
            cost.tasks -= 1
            cost.held[rank] = 0
    return cost

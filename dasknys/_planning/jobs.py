"""The unit of work on A: blocks that are made or found together."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dasknys._planning.boxes import Box


class Input(NamedTuple):
    """Data that a job starts from, and the ranks that have it."""

    key: Hashable
    words: int
    holders: tuple[int, ...]


@dataclass(frozen=True)
class Job:
    """One chunk of A, or a tile and its mirror image."""

    boxes: tuple[Box, ...]
    # `make(*values of keys)` gives one block for each box. With no `make`, the values do.
    keys: tuple[Any, ...]
    make: Callable[..., Sequence[Any]] | None = None
    # Whether making the blocks allocates them, so that only a few may exist at a time.
    transient: bool = False
    # The rank that has its data. With none, it costs the same on any rank.
    home: int | None = None
    # Those of the keys that stand for data, and not for tasks.
    inputs: tuple[Input, ...] = ()
    # The part of A that is wanted, if not all of the boxes.
    window: Box | None = None
    # Whether its product has been saved, so that only its rows of B are left to place.
    is_done: bool = False

    @property
    def windows(self) -> Sequence[Box]:
        return [box & self.window for box in self.boxes] if self.window else self.boxes

    @property
    def size(self) -> int:
        return sum(box.size for box in self.windows)


def keys_of(jobs: Iterable[Job]) -> list[Any]:
    return list(dict.fromkeys(key for job in jobs for key in job.keys))

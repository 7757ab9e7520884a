"""A matrix as jobs: how to make each of its blocks inside the task that uses it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from dask.typing import Key

from dasknys._blocks import allowance, arrays
from dasknys._blocks.arrays import Block
from dasknys._graphs.graph import LOAD, Held, Node
from dasknys._planning.boxes import Box
from dasknys._planning.placement import Input, Parcel

# Blocks that have to be made are made this many bytes at a time, or one for each thread.
_WAVE_BYTES = 32 << 20


class Location(NamedTuple):
    holders: tuple[int, ...]
    nbytes: int


@dataclass(frozen=True)
class Job:
    """`make(*values of inputs)` gives one block for each box. With no `make`, the inputs do."""

    boxes: tuple[Box, ...]
    inputs: tuple[Key, ...]
    make: Callable[..., Sequence[Block]] | None = None
    # Whether making the blocks allocates them, so that only a few may exist at a time.
    transient: bool = False
    window: Box | None = None

    @property
    def windows(self) -> list[Box]:
        return [box & (self.window or box) for box in self.boxes]

    @property
    def size(self) -> int:
        return sum(box.size for box in self.windows)

    def load(self, values: Mapping[Key, Any]) -> list[tuple[Box, Block]]:
        """The blocks, cut to the window, each with its place in the matrix."""
        blocks = [values[key] for key in self.inputs]
        blocks = list(map(arrays.plain, self.make(*blocks) if self.make else blocks))
        tiles = []
        for box, window, block in zip(self.boxes, self.windows, blocks, strict=True):
            if block.shape != box.shape:
                raise ValueError(
                    f"A's chunks declare a block of shape {box.shape}, but it has shape "
                    f"{block.shape}. Correct the chunks= or shape= with which A was made."
                )
            if window.size:
                tiles.append((window, block if window == box else block[window.within(box)]))
        return tiles


@dataclass(frozen=True)
class SharedTask:
    """A task of a lazy array that several jobs need, so that it cannot run inside one."""

    inputs: tuple[Key, ...]
    make: Callable[..., Sequence[Any]]
    literal: bool


@dataclass
class Source:
    shape: tuple[int, int]
    dtype: np.dtype
    jobs: list[Job]
    # What the jobs' inputs stand for: data, or else tasks in an order in which they can run.
    data: dict[Key, Node]
    shared: dict[Key, SharedTask] = field(default_factory=dict)
    # Whether a block belongs with the data it is made from. A kernel's tiles do not.
    anchored: bool = True

    def parcels(self, locations: Mapping[Key, Location]) -> list[Parcel]:
        """The jobs as the planner sees them, given where the data in the workers' memory lies."""
        inputs = {}
        for key, node in self.data.items():
            holders, nbytes = locations[node.key]
            inputs[key] = Input(key, nbytes // self.dtype.itemsize, holders)
            if isinstance(node, Held):
                node.owner = holders[0] if holders else None
        parcels, loads = [], dict[int, int]()
        for job in self.jobs:
            known = tuple(inputs[key] for key in job.inputs if key in inputs)
            home = None
            largest = max(known, key=lambda item: item.words, default=None)
            # A block lives with data of about its own size. Anything smaller can come to it.
            if largest and self.anchored and (not job.transient or 16 * largest.words >= job.size):
                home = min(largest.holders, key=lambda rank: loads.get(rank, 0), default=0)
                loads[home] = loads.get(home, 0) + job.size
            parcels.append(Parcel(job.boxes, home, known))
        return parcels

    def windowed(self, index: int, window: Box | None) -> Job:
        return replace(self.jobs[index], window=window) if window else self.jobs[index]


def waves(
    jobs: Sequence[Job], values: Mapping[Key, Any], itemsize: int
) -> Iterator[list[tuple[Box, Block]]]:
    """Load the jobs a few at a time. The list is emptied before the next wave is made."""
    threads, start = allowance.current().threads, 0
    while start < len(jobs):
        stop = start
        made = nbytes = 0
        while stop < len(jobs):
            if jobs[stop].transient:
                nbytes += jobs[stop].size * itemsize
                if made and made % threads == 0 and nbytes > _WAVE_BYTES:
                    break
                made += 1
            stop += 1
        with allowance.timed(LOAD):
            run = allowance.each if made else map
            tiles = [
                t for loaded in run(lambda job: job.load(values), jobs[start:stop]) for t in loaded
            ]
        yield tiles
        tiles.clear()
        start = stop

"""Jobs for data in the caller's memory: a whole matrix, or the points of a kernel matrix."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.typing import Key

from dasknys._blocks.arrays import Block
from dasknys._blocks.kernels.functions import Kernel
from dasknys._graphs.graph import Graph, Node
from dasknys._graphs.source import SharedTask, Source
from dasknys._planning.boxes import Box, Share, split
from dasknys._planning.jobs import Job

_MESSAGE_BYTES, _COPIED_ENTRIES = 128 << 20, 1 << 21
# However few its features, a point has a row of the kernel, which counts as this wide.
_SLAB_ENTRIES, _LEAST_WIDTH = 1 << 17, 128


def from_memory(
    A: Block, dtype: np.dtype, shares: Sequence[Share], *, whole: bool = False
) -> Source:
    """Each share goes straight to its rank, `whole` or in pieces that make modest messages."""
    graph, jobs = Graph(), []
    data: dict[Key, Node] = {}
    # For a sparse matrix, `size` counts the stored entries.
    bytes_per_entry = dtype.itemsize * A.size / math.prod(A.shape)
    for (rows, cols), rank in shares:
        count = math.ceil(len(rows) * len(cols) * bytes_per_entry / _MESSAGE_BYTES)
        for part in [rows] if whole else split(rows, max(1, min(count, len(rows)))):
            box = Box(part, cols)
            # A slice of a sparse matrix is a copy, even if it is all of it.
            node = graph.send("input", rank, A if box.shape == A.shape else A[box.slices])
            data[node.key] = node
            jobs.append(Job((box,), (node.key,)))
    return Source(A.shape, dtype, jobs, data)


def in_small_parts(shares: Sequence[Share], *, by_rows: bool) -> list[Share]:
    """For blocks that are copied as they are used."""
    parts = []
    for box, rank in shares:
        long = box.rows if by_rows else box.cols
        for span in split(long, min(len(long), math.ceil(box.size / _COPIED_ENTRIES))):
            parts.append(Share(Box(span, box.cols) if by_rows else Box(box.rows, span), rank))
    return parts


def tile_rows(n: int, workers: int, threads: int) -> list[range]:
    """Tiles large enough for BLAS, small enough to hold, and numerous enough to share evenly."""
    to_hold = math.ceil(n / 2048)
    to_share = math.ceil(math.sqrt(16 * workers * threads))
    for_blas = n // 64
    return split(range(n), max(to_hold, min(to_share, for_blas)))


def slab_rows(shape: tuple[int, int], workers: int, threads: int) -> list[range]:
    """For points that meet only a few others, which each slab has to prepare afresh."""
    n, features = shape
    worth_it = math.ceil(n * max(features, _LEAST_WIDTH) / _SLAB_ENTRIES)
    tiles = tile_rows(n, workers, threads)
    return split(range(n), min(len(tiles), max(workers, worth_it)))


@dataclass(frozen=True)
class _Tile:
    kernel: Kernel
    # Whether any tile serves as its mirror image, which takes the kernel to be symmetric.
    mirrored: bool

    def __call__(self, x: Block, y: Block = None) -> list[Block]:
        other = x if y is None else y
        tile = self.kernel(x, other)
        if self.mirrored:
            self.kernel.require_symmetric(tile, x, other)
        return [tile, tile.T] if self.mirrored and y is not None else [tile]


def from_kernel(kernel: Kernel, points: Source, workers: int) -> Source:
    """`points` is X in row blocks. Each tile above the diagonal serves its mirror image too."""
    shared, keys, rows = _row_blocks(points)
    # A rank gets a run of these jobs. In squares, its run touches few rows of X and of B.
    side = math.ceil(len(rows) / math.sqrt(2 * workers))
    pairs = sorted(
        itertools.combinations_with_replacement(range(len(rows)), 2),
        key=lambda pair: (pair[0] // side, pair[1] // side, pair),
    )
    make = _Tile(kernel, len(rows) > 1)
    jobs = [
        Job((Box(rows[i], rows[i]),), (keys[i],), make, True)
        if i == j
        else Job((Box(rows[i], rows[j]), Box(rows[j], rows[i])), (keys[i], keys[j]), make, True)
        for i, j in pairs
    ]
    n = points.shape[0]
    return replace(points, shape=(n, n), jobs=jobs, shared=shared, anchored=False)


def from_pair(kernel: Kernel, X: Source, Y: Source) -> Source:
    """The kernel of X's rows against Y's, both in row blocks."""
    (shared, x_keys, rows), (more, y_keys, cols) = _row_blocks(X), _row_blocks(Y)
    make = _Tile(kernel, mirrored=False)
    jobs = [
        Job((Box(down, across),), (x, y), make, True)
        for x, down in zip(x_keys, rows, strict=True)
        for y, across in zip(y_keys, cols, strict=True)
    ]
    shape = X.shape[0], Y.shape[0]
    return Source(shape, kernel.dtype, jobs, X.data | Y.data, shared | more, anchored=False)


def _row_blocks(points: Source) -> tuple[dict[Key, SharedTask], list[Key], list[range]]:
    """The tasks that make them, and each one's key and rows."""
    shared, keys, graph = dict(points.shared), [], Graph()
    for job in points.jobs:
        keys.append(graph.key("points") if job.make else job.keys[0])
        if job.make:
            shared[keys[-1]] = SharedTask(job.keys, job.make, literal=True)
    return shared, keys, [job.boxes[0].rows for job in points.jobs]

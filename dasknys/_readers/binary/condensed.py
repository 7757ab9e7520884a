"""A triangle that is stored as one long vector, row after row. The workers read it by tiles."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from dasknys._inputs.matrices import matrix_of
from dasknys._inputs.mirroring import mirrored
from dasknys._inputs.stored import Opener
from dasknys._readers.binary.on_disk import Window, lazy_array
from dasknys._readers.found import Found, ReadRun, VectorFile


def square(
    vector: VectorFile, n: int, dtype: np.dtype, chunks: Any, *, upper: bool, diagonal: float | None
) -> da.Array:
    """The vector lacks the diagonal if that is given. SciPy's `pdist` is `upper`, with zeros."""
    half = lazy_array(_PackedRows(vector, n, dtype, upper, diagonal), (n, n), dtype, None, chunks)
    return mirrored(matrix_of(half), upper=upper)


def in_a_group(opener: Opener, name: str, array: Any) -> Found:
    """Open a vector of HDF5 or Zarr as one row, which `shape=` then makes square."""
    vector = _GroupVector(opener, name, array.chunks[0] if array.chunks else 1)
    dtype = array.dtype.newbyteorder("=")
    return Found(da.empty((1, array.shape[0]), dtype=dtype, chunks=-1), vector=vector)


@dataclass(frozen=True)
class _PackedRows:
    vector: VectorFile
    n: int
    dtype: np.dtype
    upper: bool
    diagonal: float | None

    def __call__(self, window: Window) -> np.ndarray:
        """What lies outside the triangle is zero."""
        (rows, cols), lacks = window, self.diagonal is not None
        block = np.zeros((rows.stop - rows.start, cols.stop - cols.start), self.dtype)
        with self.vector() as read:
            for row, out in enumerate(block, rows.start):
                if self.upper:
                    first, stop = max(cols.start, row + lacks), cols.stop
                    origin = row * self.n - row * (row + 1) // 2 - lacks * (row + 1)
                else:
                    first, stop = cols.start, min(cols.stop, row + 1 - lacks)
                    origin = row * (row + 1) // 2 - lacks * row
                if first < stop:
                    read(origin + first, out[first - cols.start : stop - cols.start])
                if self.diagonal and cols.start <= row < cols.stop:
                    out[row - cols.start] = self.diagonal
        return block


@dataclass(frozen=True)
class _GroupVector:
    opener: Opener
    name: str
    # The entries that are stored together.
    unit: int

    @contextlib.contextmanager
    def __call__(self) -> Iterator[ReadRun]:
        with self.opener() as root:
            yield _buffered(root[self.name] if self.name else root, self.unit)


def _buffered(array: Any, unit: int) -> Callable[[int, np.ndarray], None]:
    """A stored chunk often has parts of many rows, and should be decoded only once for them."""
    first, held = 0, np.empty(0)

    def read(start: int, out: np.ndarray) -> None:
        nonlocal first, held
        if not first <= start <= first + len(held) - len(out):
            first = start - start % unit
            held = array[first : -(-(start + len(out)) // unit) * unit]
        out[:] = held[start - first :][: len(out)]

    return read

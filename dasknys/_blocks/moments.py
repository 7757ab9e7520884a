"""The mean and the spread of each column of a block, whatever its offset, and its gaps."""

import threading
from typing import NamedTuple

import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import DOUBLE, Block
from dasknys._blocks.scaling import positions

# Of a dense part, which is gone through three times while it is in the cache.
_HOST_ENTRIES, _DEVICE_ENTRIES, _FEWEST_ROWS = 1 << 18, 1 << 24, 256


class Moments(NamedTuple):
    """Of the entries that are not NaN. Each is a float64 vector on the host."""

    count: np.ndarray  # type: ignore[assignment]
    mean: np.ndarray
    # The sum of the squared distances from the mean.
    squares: np.ndarray

    def merge(self, cols: slice, other: "Moments") -> None:
        """In place, by the update of Chan, Golub and LeVeque (1983)."""
        count, mean, squares = (each[cols] for each in self)
        step, share = other.mean - mean, other.count / np.maximum(count + other.count, 1)
        squares += other.squares + step * (count * share) * step
        mean += step * share
        count += other.count


class Measured(NamedTuple):
    moments: Moments
    # The NaNs in each row; or None if there are none.
    gaps: np.ndarray | None


def parts(block: Block) -> list[tuple[slice, slice]]:
    """The rows and columns of each part that `Meter.measure` should be given."""
    if arrays.is_sparse(block):
        return arrays.sparse_slabs(block)
    (m, n), entries = block.shape, _HOST_ENTRIES if arrays.on_host(block) else _DEVICE_ENTRIES
    height = min(m, max(_FEWEST_ROWS, entries // n))
    return [
        (rows, cols)
        for rows in arrays.runs(m, height)
        for cols in arrays.runs(n, entries // height)
    ]


class Meter(threading.local):
    """It keeps each thread's scratch. Under a Nanny's settings of malloc, new memory is slow."""

    _room = np.empty(0)

    def measure(self, part: Block) -> Measured:
        """Infinity in a column shows in its mean. A sparse part must be a copy."""
        with arrays.quietly():
            if arrays.is_sparse(part):
                return _of_sparse(arrays.to_host(part))
            first = arrays.cast(part[:1, :], DOUBLE)
            found = _about(first, self._less(part, first), np.full(part.shape[1], part.shape[0]))
            return Measured(found, None) if np.isfinite(found.mean).all() else self._with_gaps(part)

    def _with_gaps(self, part: Block) -> Measured:
        xp, gaps = arrays.namespace(part), part != part
        if xp is np:
            some = np.fmax.reduce(part, keepdims=True).astype(DOUBLE)
            deviations = self._less(part, some)
            np.putmask(deviations, gaps, 0)
        else:
            some = arrays.cast(xp.max(xp.where(gaps, -np.inf, part), axis=0)[None, :], DOUBLE)
            deviations = xp.where(gaps, 0.0, self._less(part, some))
        in_columns, in_rows = (arrays.to_host(xp.count_nonzero(gaps, axis=k)) for k in (0, 1))
        found = _about(some, deviations, part.shape[0] - in_columns)
        return Measured(found, in_rows if in_rows.any() else None)

    def _less(self, part: Block, row: Block) -> Block:
        if not isinstance(part, np.ndarray):
            return arrays.cast(part, DOUBLE) - row
        if self._room.size < part.size:
            self._room = np.empty(part.size)
        order = "C" if abs(part.strides[1]) <= abs(part.strides[0]) else "F"
        room = self._room[: part.size].reshape(part.shape, order=order)  # type: ignore[call-overload]
        room[:] = part
        room -= row
        return room


def _about(row: Block, deviations: Block, count: np.ndarray) -> Moments:
    """The row's entries are among the columns' own, so little cancels."""
    if isinstance(deviations, np.ndarray):
        sums = np.ones(len(deviations)) @ deviations
        squares = np.einsum("ij,ij->j", deviations, deviations)
    else:
        terms = deviations, deviations * deviations
        sums, squares = (arrays.to_host(arrays.namespace(row).sum(each, axis=0)) for each in terms)
    step = sums / np.maximum(count, 1)
    mean = np.where(count, arrays.to_host(row[0, :]) + step, 0)
    return Moments(count.astype(float), mean, squares - sums * step)


def _of_sparse(part: Block) -> Measured:
    part.sum_duplicates()
    (m, n), cols, values = part.shape, positions(part, 1), part.data.astype(DOUBLE)
    count, zeros, in_rows = np.full(n, float(m)), m - np.bincount(cols, minlength=n), None
    if (gaps := np.isnan(values)).any():
        count -= np.bincount(cols[gaps], minlength=n)
        in_rows = np.bincount(positions(part, 0)[gaps], minlength=m)
        cols, values = cols[~gaps], values[~gaps]
    rough = np.bincount(cols, values, n) / np.maximum(count, 1)
    values -= rough[cols]
    sums = np.bincount(cols, values, n) - zeros * rough
    values *= values
    squares = np.bincount(cols, values, n) + zeros * rough * rough
    step = sums / np.maximum(count, 1)
    return Measured(Moments(count, rough + step, squares - sums * step), in_rows)

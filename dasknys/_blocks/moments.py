"""The mean and the spread of each column of a block, whatever its offset, and its gaps."""

from typing import NamedTuple

import numpy as np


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

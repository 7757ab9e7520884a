"""Products with A as it is centred, squared and scaled on the fly, with no copy of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dasknys._algorithms.decompositions.dissimilarities import Dissimilarities
from dasknys._algorithms.operator import Operator
from dasknys._blocks import arrays
from dasknys._blocks.arrays import DOUBLE, Block
from dasknys._blocks.products import OmegaColumns
from dasknys._blocks.steps import Shift, Square, Steps, Vector


class Centring(NamedTuple):
    # Whether the means of A's columns, and those of its rows, are taken away.
    columns: bool = False
    rows: bool = False
    # Whether A holds dissimilarities, which stand for minus half their squares.
    squared: bool = False


class Standardised(NamedTuple):
    steps: Steps
    # That of a typical entry, after the steps.
    size: float


class Centred:
    """Its products are in units of `unit`, so that no square of theirs overflows or vanishes."""

    def __init__(
        self, A: Operator, centring: Centring, *, symmetric: bool, can_shift: bool
    ) -> None:
        self._dissimilarities = Dissimilarities(A) if centring.squared else None
        A.find_device()
        self._A, self._centring = A, centring
        # A symmetric A has one kind of vector, which lies in its rows.
        self._operand = A.from_rows if symmetric else A.from_columns
        self._steps: Steps = [Square()] if centring.squared else []
        self._can_shift = can_shift and any(centring) and not centring.squared
        self.passes, self.unit, self._products = 0, 0.0, 0
        # Of the last product among the first two: its norm before it was centred, and after.
        self.norms = 0.0, 0.0
        # The sum of the eigenvalues of dissimilarities, after the first pass.
        self.trace = 0.0

    def forward(self, x: Block | OmegaColumns) -> Block:
        """For x with an entry for each column of A."""
        A = self._A
        if isinstance(x, OmegaColumns):
            product = A.times(x, len(x.cols), self._steps)
        else:
            x = self._without_means(x, A.shape[1]) if self._centring.rows else x
            # A basis lies by columns. Each member turns its own part, and not all that it gathers.
            x = arrays.copy(x) if len(A.peers.ranks) > 1 else x
            product = A.times(self._operand(arrays.cast(x, A.dtype)), x.shape[1], self._steps)
        if self._dissimilarities:
            product = -0.5 * product
            if not self.passes:
                self.trace = self._dissimilarities.checked_trace()
        return self._finished(product, A.shape[0] * self._centring.columns)

    def backward(self, y: Block) -> Block:
        A = self._A
        y = self._without_means(y, A.shape[0]) if self._centring.columns else y
        product = A.transposed_times(arrays.cast(y, A.dtype), self._steps)
        return self._finished(product, A.shape[1] * self._centring.rows)

    def take_steps(self, steps: Steps) -> None:
        """From now on, multiply A's entries as they are after these steps."""
        self._steps, self._can_shift = steps, False

    def needs_a_shift(self, most_passes: int) -> bool:
        """Whether the last product lost a quarter of its digits to the mean, and need not have."""
        (raw, centred), eps = self.norms, float(np.finfo(self._A.dtype).eps)
        affordable = self.passes + 3 <= most_passes
        return self._can_shift and affordable and centred < eps**0.25 * raw

    def shift(self) -> None:
        """Take A's first row from all the others, as they are read. That is one pass.

        Centring removes any such shift. But it comes after the product, whose digits a huge mean
        has used up by then.
        """
        A = self._A
        if self._centring.columns:
            line = Vector(A.from_columns(A.transposed_times(self._first_of(A.rows))), 1)
        else:
            line = Vector(A.for_rows(A.times(A.from_columns(self._first_of(A.columns)), 1)), 0)
        self.take_steps([Shift(line)])
        self.passes, self.unit, self._products = self.passes + 1, 0.0, 0

    def _finished(self, product: Block, centred_length: int) -> Block:
        self.passes, self._products = self.passes + 1, self._products + 1
        if not self.unit:
            self.unit = unit_for(self._A.total(np.array([arrays.largest(product)]), np.maximum)[0])
        raw = arrays.cast(product, DOUBLE)
        raw = raw if self.unit == 1 else raw / self.unit
        centred = self._without_means(raw, centred_length) if centred_length else raw
        if self._products <= 2:
            before = arrays.norm(raw) ** 2
            squares = np.array([before, arrays.norm(centred) ** 2 if centred_length else before])
            self.norms = tuple(np.sqrt(self._A.total(squares)))
        return centred

    def _without_means(self, x: Block, length: int) -> Block:
        sums = self._A.total(arrays.to_host(arrays.namespace(x).sum(x, axis=0)))
        return x - arrays.to_device(sums / length, x)

    def _first_of(self, rows: Sequence[range]) -> Block:
        """A member's part of the first unit vector."""
        part = np.zeros((sum(map(len, rows)), 1), self._A.dtype)
        part[:1] = bool(rows) and 0 in rows[0]
        return arrays.to_device(part, self._A.like)


def unit_for(largest: float) -> float:
    """A power of two near it, which changes no digit; or 1, if float32 can square it as it is."""
    return 1.0 if not largest or 1e-9 < largest < 1e9 else 2.0 ** (math.frexp(largest)[1] - 1)

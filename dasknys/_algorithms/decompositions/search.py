"""What every block Krylov search shares: its loop, and its rule for stopping.

A search starts from Ω, keeps every block orthogonal to all before it, and restarts from its best
vectors when a basis is full. See Musco and Musco (2015), and Tropp and Webber (2023).
"""

import abc
import math
from collections.abc import Callable, Sequence

import numpy as np

from dasknys._algorithms.decompositions import ritz
from dasknys._algorithms.decompositions.basis import Basis, on_one_thread
from dasknys._algorithms.decompositions.centred import Centred
from dasknys._algorithms.decompositions.ritz import Ritz
from dasknys._algorithms.decompositions.settings import ACCURACY, Reached, Settings
from dasknys._algorithms.iteration import Operator
from dasknys._blocks.products import Columns


class Search(abc.ABC):
    """A subclass has the bases, and says what one pass does. Only the first member solves."""

    found: Ritz

    def __init__(self, A: Operator, products: Centred, settings: Settings) -> None:
        self.A, self.products, self.settings, self.goal = A, products, settings, settings.goal
        self._eps = float(np.finfo(A.dtype).eps)

    @abc.abstractmethod
    def start(self) -> None:
        """Make new bases, and take the first pass."""

    @abc.abstractmethod
    def step(self) -> None:
        """Take one more."""

    @abc.abstractmethod
    def solve(self) -> Ritz | None:
        """The best values and vectors within the bases, if there are any yet."""

    @abc.abstractmethod
    def is_complete(self) -> bool:
        """Whether the bases span all that there is."""

    def value_errors(self) -> np.ndarray:
        return ritz.value_errors(self.found, self.settings.width, self.goal.which)

    def run(self) -> None:
        self._restart_from_omega()
        while not self._stops():
            self._advance(self.step)

    def reached(self, found: Ritz) -> Reached:
        goal, unit = self.goal, self.products.unit
        exhausted = self.shortfall(ACCURACY) <= 1
        rounding = float(np.finfo(goal.dtype).eps) * bool(found.scale)
        residuals = np.hypot(found.residuals / (found.scale or 1), rounding)
        if goal.tol:
            converged = exhausted and residuals.max() <= goal.tol
        else:
            converged = exhausted and found.rounding.max() <= ACCURACY * found.scale
        return Reached(
            values=found.values[: goal.k] * unit,
            residuals=residuals,
            passes=self.products.passes,
            converged=bool(converged),
            exhausted=exhausted,
            lowest=self._lowest * unit,
            trace=self.products.trace,
        )

    def shortfall(self, accuracy: float) -> float:
        """The factor by which the worst vector has yet to improve; or 1."""
        found, goal = self.found, self.goal
        sizes, noise = abs(found.values[: goal.k]), self._eps * found.scale
        if not noise:
            return math.inf if found.remaining.any() else 1.0
        if goal.tol:
            # A little is left for rounding.
            ratios = found.remaining / np.maximum(0.8 * goal.tol * sizes, noise)
        else:
            of_values = self.value_errors() / np.maximum(accuracy / 2 * sizes, noise)
            of_vectors = found.remaining / max(10 * accuracy * found.scale, noise)
            ratios = np.maximum(of_values, of_vectors)
        return max(1.0, float(ratios.max()))

    def new_basis(self, rows: Sequence[range], dimension: int) -> Basis:
        return Basis(self.A, rows, dimension, self.settings.capacity, self.settings.omega.seed)

    def sketch(self, V: Basis) -> np.ndarray:
        """The first product. Ω itself stays in the basis: AΩ has nothing of A's null space."""
        settings, cols = self.settings, range(self.settings.width)
        R = V.extend(V.own_rows(settings.omega, cols))
        inverse = on_one_thread(self.A, _inverse_if_well_conditioned, R)
        if inverse is not None and settings.dense and not settings.form.rows:
            product = self.products.forward(Columns(settings.omega, cols)) @ inverse
        else:
            product = self.products.forward(V.pending)
        V.done = V.size
        return product

    def best_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates, left and right, of those that a restart keeps."""
        width, capacity = self.settings.width, self.settings.capacity
        count = max(width, capacity // 2 - width)
        return self.found.left[:, :count], self.found.right[:, :count]

    def _restart_from_omega(self) -> None:
        self.steps, self._lowest = 0, math.inf
        # The sizes of the values after each pass that gave any.
        self._history: list[np.ndarray] = []
        self._advance(self.start)

    def _advance(self, multiply: Callable[[], None]) -> None:
        multiply()
        self.steps += 1
        if self.steps <= 2 and self.products.needs_a_shift(self.goal.passes):
            self.products.shift()
            self._restart_from_omega()
        elif found := self.solve():
            self.found, self._lowest = found, min(self._lowest, float(found.values.min()))
            self._history.append(abs(found.values[: self.goal.k]))

    def _stops(self) -> bool:
        if not self._history:
            return False
        shortfall = self.shortfall(self.goal.accuracy)
        self.A.report(max(self.steps / self.goal.passes, 1 / (1 + math.log10(shortfall))))
        at_the_cap = self.products.passes >= self.goal.passes
        return at_the_cap or self.is_complete() or (shortfall <= 1 and self._has_settled())

    def _has_settled(self) -> bool:
        """A value just above a large cluster shows in no residual before the next pass finds it."""
        if len(self._history) < 2:
            return False
        before, sizes = self._history[-2:]
        noise = self._eps * self.found.scale
        return bool((abs(sizes - before) <= 20 * ACCURACY * sizes + 100 * noise).all())


def _inverse_if_well_conditioned(R: np.ndarray) -> np.ndarray | None:
    """A nearly square Ω is not, and its product would lose digits."""
    values = np.linalg.svd(R, compute_uv=False)
    return np.linalg.inv(R) if values[0] < 4 * values[-1] else None

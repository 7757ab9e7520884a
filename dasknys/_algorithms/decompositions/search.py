"""What every block Krylov search shares: its loop, and its rule for stopping.

A search starts from Ω, keeps every block orthogonal to all before it, and restarts from its best
vectors when a basis is full. See Musco and Musco (2015), and Tropp and Webber (2023).
"""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dasknys._algorithms.decompositions import ritz
from dasknys._algorithms.decompositions.basis import Basis
from dasknys._algorithms.decompositions.centred import Centred
from dasknys._algorithms.decompositions.ritz import Ritz
from dasknys._algorithms.decompositions.settings import ACCURACY, Reached, Settings
from dasknys._algorithms.gang.driver import Iteration, drive
from dasknys._algorithms.gang.journal import Divided, Section, inside, under
from dasknys._algorithms.gang.linear_maps import TiledMap
from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._blocks.products import OmegaColumns

# Values closer than this share of their size are a cluster.
_CLUSTER = 2 * ACCURACY
# So are those within this many residuals.
_APART = 6


@dataclass
class SearchState:
    """Where the bases are done, A V = U F and Aᵀ U = V G. A symmetric A has only V and F."""

    # The vectors that another route has found, if any.
    start: Block = None
    steps: int = 0
    lowest: float = math.inf
    # The sizes of the values after each pass that gave any.
    history: list[np.ndarray] = field(default_factory=list)
    F: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    G: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    U: Basis = field(init=False)
    V: Basis = field(init=False)
    found: Ritz = field(init=False)
    # Those of the best vectors, in each basis. Only the first member has them.
    coordinates: Sequence[np.ndarray] = ()


class Search(Iteration[SearchState]):
    """A subclass says what one pass does."""

    # Whether each basis has a row for each of A's rows, 0, or for each of its columns.
    axes: Mapping[str, int]

    def __init__(self, A: TiledMap, settings: Settings, capacity: int) -> None:
        self.A, self.comm, self.settings, self.goal = A, A.comm, settings, settings.goal
        self._capacity = capacity
        self._eps = float(np.finfo(A.dtype).eps)

    @property
    @abc.abstractmethod
    def passes(self) -> int:
        """How many times A has been read, by this search or before it."""

    @abc.abstractmethod
    def start(self, vectors: Block) -> None:
        """Make new bases that have these vectors, if any, and take the first pass."""

    @abc.abstractmethod
    def extend(self) -> None:
        """Take one more pass."""

    @abc.abstractmethod
    def solve(self) -> Ritz | None:
        """The best values and vectors within the bases, if there are any yet."""

    @abc.abstractmethod
    def has_ended(self) -> bool:
        """Whether more passes are of no use, as when the bases span all that there is."""

    def starts_again(self) -> bool:
        """Whether the products have just been changed, so that those before are of no use."""
        return False

    def value_errors(self) -> np.ndarray:
        return ritz.value_errors(self.state.found, self.settings.width, self.goal.which)

    def run(self, vectors: Block = None) -> SearchState:
        self.state = SearchState(vectors)
        if past := self.comm.journal.recall("search"):
            self.restore(past)
        return drive(self, "search")

    def saved(self) -> Section:
        state = self.state
        own = {name: getattr(state, name) for name in ("steps", "lowest", "F", "G")}
        own["start"] = None if state.start is None else Divided(state.start, self.axes["V"])
        own |= under("history", dict(zip("ab", state.history[-2:], strict=False)))
        for name, axis in self.axes.items() if state.steps else ():
            own |= under(name, getattr(state, name).saved(axis))
        return own

    def restore(self, past: Section) -> None:
        start = arrays.to_device(past["start"], self.A.like) if "start" in past else None
        history = [sizes for _, sizes in sorted(inside("history", past).items())]
        state = SearchState(start, past["steps"], past["lowest"], history, past["F"], past["G"])
        self.state = state
        bases = {name: inside(name, past) for name in self.axes if state.steps}
        widths = (each["Q"].shape[1] - each["counts"][0] for each in bases.values())
        if (width := int(max(widths, default=0))) >= self.goal.k:
            # Workers with more memory, or less, may have chosen another width.
            self.settings = replace(
                self.settings, solver=replace(self.settings.solver, width=width)
            )
            self._capacity = max(self._capacity, 4 * width)
        for name, axis in self.axes.items() if state.steps else ():
            basis = self.new_basis((self.comm.rows, self.comm.columns)[axis], self.A.shape[axis])
            basis.restore(bases[name])
            setattr(state, name, basis)
        if history and (found := self.solve()):
            state.found = found

    def detail(self) -> str:
        if not self.state.history:
            return f"pass {self.passes}"
        found = self.state.found
        return f"pass {self.passes}, residual {found.residuals.max() / (found.scale or 1):.2g}"

    def step(self) -> None:
        state = self.state
        if state.steps:
            self.extend()
        else:
            self.start(state.start)
        state.steps += 1
        if self.starts_again():
            self.state = SearchState(state.start)
        elif found := self.solve():
            state.found, state.lowest = found, min(state.lowest, float(found.values.min()))
            state.history.append(abs(found.values[: self.goal.k]))

    def is_done(self) -> bool:
        if not self.state.history:
            return False
        is_accurate = self.shortfall(self.goal.accuracy) <= 1 and self._has_settled()
        return self.passes >= self.goal.passes or self.has_ended() or is_accurate

    def progress(self) -> float:
        shortfall = self.shortfall(self.goal.accuracy) if self.state.history else math.inf
        return max(self.state.steps / self.goal.passes, 1 / (1 + math.log10(shortfall)))

    def reached(self, found: Ritz, products: Centred) -> Reached:
        goal = self.goal
        exhausted = self.shortfall(ACCURACY) <= 1
        rounding = max(float(np.finfo(goal.dtype).eps), self.settings.solver.slack) * bool(
            found.scale
        )
        residuals = np.hypot(found.residuals / (found.scale or 1), rounding)
        if goal.tol:
            converged = exhausted and residuals.max() <= goal.tol
        else:
            converged = exhausted and found.rounding.max() <= ACCURACY * found.scale
        if products.is_rounding:
            found, residuals = found._replace(values=0 * found.values), 0 * residuals
            converged = exhausted = True
        return Reached(
            values=found.values[: goal.k] * products.unit,
            residuals=residuals,
            passes=self.passes,
            converged=bool(converged),
            exhausted=exhausted,
            lowest=self.state.lowest * products.unit,
            trace=products.trace,
        )

    def shortfall(self, accuracy: float) -> float:
        """The factor by which the worst vector has yet to improve; or 1."""
        found, goal = self.state.found, self.goal
        sizes, noise = abs(found.values[: goal.k]), self._eps * found.scale
        if not noise:
            return math.inf if found.remaining.any() else 1.0
        if goal.tol:
            # A little is left for rounding.
            of_residuals = found.remaining / np.maximum(0.8 * goal.tol * sizes, noise)
            ratios = np.maximum(of_residuals, self._of_hidden_values(goal.tol, noise))
        else:
            of_values = self.value_errors() / np.maximum(accuracy / 2 * sizes, noise)
            of_vectors = found.remaining / max(10 * accuracy * found.scale, noise)
            ratios = np.max(
                [of_values, of_vectors, self._of_hidden_values(accuracy, noise)], axis=0
            )
        return max(1.0, float(ratios.max()))

    def _of_hidden_values(self, accuracy: float, noise: float) -> np.ndarray:
        """A cluster that fills the block can hide a value just above it. That one's vector has
        only width / n of its weight in the block, and so adds little to a residual.
        """
        found, width = self.state.found, self.settings.width
        sizes = abs(found.values[: self.goal.k])
        gaps = ritz.gaps(found, width, self.goal.which)
        # A block that has yet to tell its values apart has residuals as large as its gaps.
        is_crowded = (gaps <= _CLUSTER * sizes) | (gaps <= _APART * found.remaining)
        # Within the first block, a few low values would pass for a gap below such a cluster.
        is_crowded |= len(found.values) <= width
        allowed = 1.5 * accuracy * sizes * math.sqrt(width / self.A.shape[1])
        return is_crowded * found.remaining / np.maximum(allowed, 10 * noise)

    def new_basis(self, rows: Sequence[range], dimension: int) -> Basis:
        return Basis(
            self.A,
            rows,
            dimension,
            # The long side gains no more columns than the short side has.
            min(self._capacity, 2 * self.A.shape[1]),
            self.settings.omega.seed,
            slack=self.settings.solver.slack,
        )

    def begin_with(self, V: Basis, vectors: Block) -> np.ndarray:
        """The first block: these vectors, and Ω for the rest. Returns their coordinates."""
        block = V.own_rows(self.settings.omega, range(self.settings.width))
        if vectors is not None:
            block[:, : vectors.shape[1]] = vectors * V.dimension**0.5
        return V.extend(block)

    def sketch(self, products: Centred, V: Basis, vectors: Block) -> Block:
        """The first product. Ω itself stays in the basis: AΩ has nothing of A's null space."""
        settings, R = self.settings, self.begin_with(V, vectors)
        inverse: Sequence[np.ndarray] = ()
        if vectors is None and settings.can_shift and not settings.centring.rows:
            inverse = self.comm.agreed(_inverse_if_well_conditioned, R)
        if inverse:
            product = products.times(OmegaColumns(settings.omega, range(settings.width)))
            product = product @ arrays.to_device(inverse[0], product)
        else:
            product = products.times(V.pending)
        V.done = V.size
        return product

    def on_the_first_member(self, solve: Callable[..., Ritz], *args: Any) -> Ritz:
        """The coordinates stay there until they are needed."""

        def without_coordinates() -> Sequence[np.ndarray]:
            *numbers, self.state.coordinates = solve(*args)
            return numbers  # type: ignore[return-value]

        values, remaining, rounding = self.comm.agreed(without_coordinates)
        return Ritz(values, remaining, rounding)

    def coordinates(self, count: int) -> Sequence[np.ndarray]:
        """Of the best vectors, in each basis."""
        return self.comm.agreed(lambda: [each[:, :count] for each in self.state.coordinates])

    def worth_keeping(self) -> Sequence[np.ndarray]:
        """The coordinates of the vectors that a restart keeps."""
        return self.coordinates(max(self.settings.width, self._capacity // 2 - self.settings.width))

    def _has_settled(self) -> bool:
        """A value just above a large cluster shows in no residual before the next pass finds it."""
        if len(self.state.history) < 2:
            return False
        before, sizes = self.state.history[-2:]
        noise = self._eps * self.state.found.scale
        return bool((abs(sizes - before) <= 20 * ACCURACY * sizes + 100 * noise).all())


def _inverse_if_well_conditioned(R: np.ndarray) -> list[np.ndarray]:
    """A nearly square Ω is not, and its product would lose digits."""
    values = np.linalg.svd(R, compute_uv=False)
    return [np.linalg.inv(R)] if values[0] < 4 * values[-1] else []

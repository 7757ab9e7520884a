"""Block Golub-Kahan, for any A. Where the bases are done, A V = U F and Aᵀ U = V G."""

from typing import Any

import numpy as np

from dasknys._algorithms.decompositions import ritz
from dasknys._algorithms.decompositions.centred import Centred
from dasknys._algorithms.decompositions.ritz import Ritz
from dasknys._algorithms.decompositions.search import Search
from dasknys._algorithms.decompositions.settings import ACCURACY, Settings
from dasknys._algorithms.gang.linear_maps import TiledMap
from dasknys._algorithms.orientation import orient
from dasknys._blocks.arrays import Block
from dasknys._collectives.tiles import blocks_of


def triplets(
    A: TiledMap, settings: Settings, start: Block = None, passes: int = 0
) -> dict[str, Any]:
    """The blocks of U and V; what was `Reached`; and the route that was taken.

    It can go on from right vectors that another route has found, in so many passes.
    """
    goal, search = settings.goal, _GolubKahan(A, settings, passes)
    search.run(start)
    reached = search.reached(search.best(), search.products)
    left, right = search.coordinates(goal.k)
    U, V = search.U.times(left, goal.dtype), search.V.times(right, goal.dtype)
    taken = [("two-sided", A.dtype.name)]
    return {"reached": reached, "taken": taken, **signed_blocks(A, settings, U, V)}


def signed_blocks(A: TiledMap, settings: Settings, U: Block, V: Block) -> dict[str, list[Block]]:
    """Apply the sign rule, in place."""
    left, right = A.comm.tiles(U), A.comm.tiles(V, A.comm.columns)
    if settings.signed_by:
        leading, following = (left, right) if settings.signed_by == "U" else (right, left)
        orient(A.comm.total, leading, settings.goal.k, following)
    return {"U": blocks_of(left), "V": blocks_of(right)}


class _GolubKahan(Search):
    def __init__(self, A: TiledMap, settings: Settings, earlier_passes: int) -> None:
        super().__init__(A, settings, settings.solver.long_capacity)
        self.products = Centred(A, settings.centring, can_shift=settings.can_shift)
        if settings.standardised:
            self.products.take_steps(settings.standardised.steps)
        self.products.passes = earlier_passes

    @property
    def passes(self) -> int:
        return self.products.passes

    def start(self, vectors: Block) -> None:
        self.V = self.new_basis(self.A.comm.columns, self.A.shape[1])
        self.U = self.new_basis(self.A.comm.rows, self.A.shape[0])
        self._F = self.U.extend(self.sketch(self.products, self.V, vectors))
        self._G = np.zeros((0, 0))

    def starts_again(self) -> bool:
        if needed := self.steps <= 2 and self.products.needs_a_shift(self.goal.passes):
            self.products.shift()
        return needed

    def step(self) -> None:
        U, V = self.U, self.V
        if V.done < V.size:
            if not U.has_room_for(V.size - V.done):
                self._restart()
            product, V.done = self.products.times(V.pending), V.size
            self._F = ritz.appended(self._F, U.extend(product))
        else:
            if not V.has_room_for(U.size - U.done):
                self._restart()
            product, U.done = self.products.transposed_times(U.pending), U.size
            self._G = ritz.appended(self._G, V.extend(product))

    def solve(self) -> Ritz | None:
        if not self.U.done:
            return None
        return self.on_the_first_member(ritz.triplets, *self._projections(), self.goal.k)

    def has_ended(self) -> bool:
        return all(basis.done == basis.size for basis in (self.U, self.V))

    def value_errors(self) -> np.ndarray:
        # Singular values are the roots of AᵀA's eigenvalues, which halves an error twice.
        return super().value_errors() / 4

    def best(self) -> Ritz:
        """After only two passes, better vectors are known than those that have been measured."""
        if self.steps == 2 and self.shortfall(ACCURACY) > 1:
            return self.on_the_first_member(ritz.unmeasured_triplets, self._G, self.goal.k)
        return self.found

    def _projections(self) -> tuple[np.ndarray, np.ndarray]:
        return ritz.padded(self._F, self.U.size), ritz.padded(self._G, self.V.size)

    def _restart(self) -> None:
        (left, right), (F, G) = self.worth_keeping(), self._projections()
        self._F, self._G = ritz.restarted(F, left, right), ritz.restarted(G, right, left)
        self.U.keep(left)
        self.V.keep(right)

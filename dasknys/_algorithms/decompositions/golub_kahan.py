"""Block Golub-Kahan, for any A. Where the bases are done, A V = U F and Aᵀ U = V G."""

from typing import Any

import numpy as np

from dasknys._algorithms.decompositions import ritz
from dasknys._algorithms.decompositions.basis import on_one_thread
from dasknys._algorithms.decompositions.centred import Centred
from dasknys._algorithms.decompositions.ritz import Ritz
from dasknys._algorithms.decompositions.search import Search
from dasknys._algorithms.decompositions.settings import ACCURACY, Settings
from dasknys._algorithms.iteration import Operator
from dasknys._algorithms.orientation import orient
from dasknys._blocks import arrays


def triplets(A: Operator, settings: Settings) -> dict[str, Any]:
    """The blocks of U and V; and what was `Reached`."""
    even = A.evenly(1).shares[A.peers.ranks.index(A.peers.rank)].box.rows
    products = Centred(A, settings.form, [even] * bool(even), dense=settings.dense)
    goal, search = settings.goal, GolubKahan(A, products, settings)
    search.run()
    found = search.best()
    U = search.U.tiles(found.left[:, : goal.k], goal.dtype)
    V = search.V.tiles(found.right[:, : goal.k], goal.dtype)
    leading, following = (V, U) if settings.transposed else (U, V)
    signs = orient(A.peers, leading, goal.k)
    for _, block in following:
        block *= signs
    return {
        "reached": search.reached(found),
        "U": [arrays.to_device(block, A.like) for _, block in U],
        "V": [arrays.to_device(block, A.like) for _, block in V],
    }


class GolubKahan(Search):
    def start(self) -> None:
        self.V = self.new_basis(self.products.right_rows, self.A.shape[1])
        self.U = self.new_basis(self.A.rows, self.A.shape[0])
        self._F, self._G = self.U.extend(self.sketch(self.V)), np.zeros((0, 0))

    def step(self) -> None:
        U, V = self.U, self.V
        if V.done < V.size:
            if not U.has_room_for(V.size - V.done):
                self._restart()
            product, V.done = self.products.forward(V.pending), V.size
            self._F = ritz.appended(self._F, U.extend(product))
        else:
            if not V.has_room_for(U.size - U.done):
                self._restart()
            product, U.done = self.products.backward(U.pending), U.size
            self._G = ritz.appended(self._G, V.extend(product))

    def solve(self) -> Ritz | None:
        if not self.U.done:
            return None
        return on_one_thread(self.A, ritz.triplets, *self._projections(), self.goal.k)

    def is_complete(self) -> bool:
        return all(basis.done == basis.size for basis in (self.U, self.V))

    def value_errors(self) -> np.ndarray:
        # Singular values are the roots of AᵀA's eigenvalues, which halves an error twice.
        return super().value_errors() / 4

    def best(self) -> Ritz:
        """After only two passes, better vectors are known than those that have been measured."""
        if self.steps == 2 and self.shortfall(ACCURACY) > 1:
            return on_one_thread(self.A, ritz.unmeasured_triplets, self._G, self.goal.k)
        return self.found

    def _projections(self) -> tuple[np.ndarray, np.ndarray]:
        return ritz.padded(self._F, self.U.size), ritz.padded(self._G, self.V.size)

    def _restart(self) -> None:
        (left, right), (F, G) = self.best_vectors(), self._projections()
        self._F, self._G = ritz.restarted(F, left, right), ritz.restarted(G, right, left)
        self.U.keep(left)
        self.V.keep(right)

"""Block Lanczos, for a symmetric A: one basis V, with A V = V F for the columns that are done."""

import math
from typing import Any

import numpy as np

from dasknys._algorithms import checks
from dasknys._algorithms.decompositions import ritz
from dasknys._algorithms.decompositions.basis import on_one_thread
from dasknys._algorithms.decompositions.centred import Centred
from dasknys._algorithms.decompositions.ritz import Ritz
from dasknys._algorithms.decompositions.search import Search
from dasknys._algorithms.decompositions.settings import Settings
from dasknys._algorithms.iteration import Operator
from dasknys._algorithms.orientation import orient
from dasknys._blocks import arrays


def eigenpairs(A: Operator, settings: Settings) -> dict[str, Any]:
    """The blocks of U; and what was `Reached`."""
    goal, search = (
        settings.goal,
        Lanczos(A, Centred(A, settings.form, A.rows, dense=settings.dense), settings),
    )
    search.run()
    reached = search.reached(search.found)
    # Coordinates are eigenvectors times the roots of their values.
    lengths = np.sqrt(np.maximum(reached.values, 0)) if settings.form.squared else 1.0
    U = search.V.tiles(search.found.left[:, : goal.k] * lengths, goal.dtype)
    orient(A.peers, U, goal.k)
    return {"reached": reached, "U": [arrays.to_device(block, A.like) for _, block in U]}


class Lanczos(Search):
    def start(self) -> None:
        self.V = self.new_basis(self.A.rows, self.A.shape[0])
        self._F = self.V.extend(self.sketch(self.V))
        self._require_symmetric()

    def step(self) -> None:
        V = self.V
        if not V.has_room_for(V.size - V.done):
            best, _ = self.best_vectors()
            self._F = ritz.restarted(self._F, best, best)
            V.keep(best)
        product, V.done = self.products.forward(V.pending), V.size
        self._F = ritz.appended(self._F, V.extend(product))

    def solve(self) -> Ritz:
        return on_one_thread(self.A, ritz.eigenpairs, self._F, self.goal.k, self.goal.which)

    def is_complete(self) -> bool:
        return self.V.done == self.V.size

    def _require_symmetric(self) -> None:
        """A random b x b corner of A - Aᵀ has b / n of its norm, and b columns of A √(b / n)."""
        F, n, width = self._F, self.A.shape[0], self._F.shape[1]
        raw, centred = self.products.norms
        if size := np.linalg.norm(F) * (raw / centred if centred else 1):
            difference = np.linalg.norm(F[:width] - F[:width].T)
            asymmetry = float(difference / size) * math.sqrt(n / width)
            checks.require_small(asymmetry, n, self.goal.dtype)

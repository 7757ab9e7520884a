"""One-sided Lanczos: iterate with Aᵀ(AX). A step is one pass, and the basis has n rows."""

from dataclasses import replace

import numpy as np

from dasknys._algorithms.decompositions import ritz
from dasknys._algorithms.decompositions.lanczos import Lanczos
from dasknys._algorithms.decompositions.long_side import CLEAR_OF_NOISE, RightVectors
from dasknys._algorithms.decompositions.ritz import Ritz
from dasknys._algorithms.decompositions.settings import ACCURACY, Settings
from dasknys._algorithms.decompositions.whole_rows import WholeRows
from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block


def right_vectors(
    rows: WholeRows, settings: Settings, dtype: np.dtype, start: Block
) -> RightVectors:
    A, goal = rows.A, settings.goal
    # One pass is left for the long side.
    search = _OneSided(rows, replace(settings, goal=replace(goal, passes=goal.passes - 1)), dtype)
    search.run(start)
    [coordinates] = search.coordinates(goal.k)
    V = A.comm.from_columns(search.state.V.vectors(coordinates))[:, :]
    found = search.state.found
    return RightVectors(
        found.values,
        V,
        search.noise,
        found.rounding,
        search.shortfall(ACCURACY) <= 1,
        search.noise_hint(),
    )


class _OneSided(Lanczos):
    def __init__(self, rows: WholeRows, settings: Settings, dtype: np.dtype) -> None:
        super().__init__(rows.A, settings)
        self._rows, self._dtype, self.axes = rows, dtype, {"V": 1}
        # More digits in the basis than in the products would buy nothing.
        self.basis_dtype = dtype

    @property
    def passes(self) -> int:
        return self._rows.passes

    @property
    def noise(self) -> float:
        return float(np.finfo(self._dtype).eps) * self.state.found.scale**2

    def start(self, vectors: Block) -> None:
        self.state.V = self.new_basis(self.comm.columns, self.A.shape[1])
        self.begin_with(self.state.V, vectors)
        self.extend()

    def times(self, x: Block) -> Block:
        X = self.comm.from_columns(arrays.cast(x, self._dtype))[:, :]
        return self._rows.normal_product(X, first=not self.state.steps).back

    def solve(self) -> Ritz:
        return self.on_the_first_member(ritz.roots, self.state.F, self.goal.k)

    def value_errors(self) -> np.ndarray:
        return super().value_errors() / 4

    def has_ended(self) -> bool:
        """It gives up if the values sink into the noise, whose own it would take long to find."""
        is_lost = self.state.found.values[self.goal.k - 1] ** 2 <= CLEAR_OF_NOISE * self.noise
        return super().has_ended() or (self.state.steps > 1 and bool(is_lost))

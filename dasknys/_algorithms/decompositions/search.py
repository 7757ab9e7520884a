"""Block Krylov, as each member of a gang runs it: Lanczos for a symmetric A, else Golub-Kahan.

It starts from Ω, keeps every block orthogonal to all before it, and restarts from its best vectors
when a basis is full. See Musco and Musco (2015), and Tropp and Webber (2023).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dasknys._algorithms import checks
from dasknys._algorithms.decompositions import ritz
from dasknys._algorithms.decompositions.basis import Basis, on_one_thread
from dasknys._algorithms.decompositions.centred import Centred, Form
from dasknys._algorithms.decompositions.ritz import Ritz, Which
from dasknys._algorithms.iteration import Operator
from dasknys._algorithms.orientation import orient
from dasknys._blocks import arrays
from dasknys._blocks.omega.generator import Omega
from dasknys._blocks.products import Columns

# The relative error of each value that counts as converged when there is no `tol`.
ACCURACY = 1e-4


class Settings(NamedTuple):
    k: int
    symmetric: bool
    which: Which
    form: Form
    tol: float | None
    passes: int
    # With no `tol`, the relative error of each value at which to stop.
    goal: float
    omega: Omega
    # The columns of a block, and the most in a basis.
    width: int
    capacity: int
    # Whether A's blocks are dense, so that they can be shifted and have a fast product with Ω.
    dense: bool
    # Whether the caller's matrix is Aᵀ, so that the sign rule applies to the right vectors.
    transposed: bool
    dtype: np.dtype


class Reached(NamedTuple):
    values: np.ndarray
    # Over the largest value found.
    residuals: np.ndarray
    passes: int
    converged: bool
    # Whether it stopped because rounding allowed no more, and not for lack of passes.
    exhausted: bool
    lowest: float
    trace: float


def block_krylov(A: Operator, settings: Settings) -> dict[str, Any]:
    """The blocks of U and V; and what was `Reached`."""
    even = A.evenly(1).shares[A.peers.ranks.index(A.peers.rank)].box.rows
    right_rows = A.rows if settings.symmetric else [even] * bool(even)
    products = Centred(A, settings.form, right_rows)
    search = _Search(A, products, settings, right_rows)
    while not search.stops():
        search.multiply()
        if search.needs_a_shift():
            products.shift()
            search = _Search(A, products, settings, right_rows)
    return search.result()


class _Search:
    """A V = U F and Aᵀ U = V G, for the columns that are done. Only the first member solves."""

    def __init__(
        self, A: Operator, products: Centred, settings: Settings, right_rows: Sequence[range]
    ) -> None:
        self._A, self._products, self._settings = A, products, settings
        capacity, seed = settings.capacity, settings.omega.seed
        self._V = Basis(A, right_rows, A.shape[1], capacity, seed)
        self._U = self._V if settings.symmetric else Basis(A, A.rows, A.shape[0], capacity, seed)
        self._F = self._G = np.zeros((0, 0))
        self._eps = float(np.finfo(A.dtype).eps)
        self._first_pass, self._lowest = products.passes, math.inf
        self._found: Ritz | None = None
        # How far each value moved in the last pass.
        self._moved = np.full(settings.k, np.inf)

    @property
    def _steps(self) -> int:
        return self._products.passes - self._first_pass

    @property
    def _is_complete(self) -> bool:
        return self._steps > 0 and all(each.done == each.size for each in (self._U, self._V))

    def multiply(self) -> None:
        """One pass over A, and the best vectors after it."""
        U, V, products = self._U, self._V, self._products
        if not self._steps:
            self._F = self._sketch()
        elif V.done < V.size:
            if not U.has_room_for(V.size - V.done):
                self._restart()
            product, V.done = products.forward(V.pending), V.size
            self._F = ritz.appended(self._F, U.extend(product))
        else:
            if not V.has_room_for(U.size - U.done):
                self._restart()
            product, U.done = products.backward(U.pending), U.size
            self._G = ritz.appended(self._G, V.extend(product))
        if U.done:
            self._solve()

    def needs_a_shift(self) -> bool:
        """Whether the first product to be centred lost a quarter of its digits to the mean."""
        form, (raw, centred) = self._settings.form, self._products.norms
        possible = self._settings.dense and not form.squared and not self._first_pass
        affordable = self._products.passes + 3 <= self._settings.passes
        return possible and affordable and self._steps <= 2 and centred < self._eps**0.25 * raw

    def stops(self) -> bool:
        if self._found is None:
            return False
        shortfall = self._shortfall(self._settings.goal)
        self._A.report(max(self._steps / self._settings.passes, 1 / (1 + math.log10(shortfall))))
        at_the_cap = self._products.passes >= self._settings.passes
        return at_the_cap or self._is_complete or (shortfall <= 1 and self._has_settled())

    def result(self) -> dict[str, Any]:
        A, settings, found, k = self._A, self._settings, self._found, self._settings.k
        assert found is not None
        exhausted = self._shortfall(ACCURACY) <= 1
        if not settings.symmetric and self._steps == 2 and not exhausted:
            found = on_one_thread(A, ritz.unmeasured_triplets, self._G, k)
        rounding = float(np.finfo(settings.dtype).eps) * bool(found.scale)
        residuals = np.hypot(found.residuals / (found.scale or 1), rounding)
        if settings.tol:
            converged = exhausted and residuals.max() <= settings.tol
        else:
            converged = exhausted and found.rounding.max() <= ACCURACY * found.scale
        unit, trace = self._products.unit, self._products.trace
        values, lowest = found.values[:k] * unit, self._lowest * unit
        passes = self._products.passes
        reached = Reached(values, residuals, passes, bool(converged), exhausted, lowest, trace)
        return {"reached": reached, **self._vectors(found, values)}

    def _sketch(self) -> np.ndarray:
        """The first pass. Ω itself stays in the basis: AΩ has nothing of A's null space."""
        V, settings = self._V, self._settings
        cols = range(settings.width)
        R = V.extend(V.own_rows(settings.omega, cols))
        inverse = on_one_thread(self._A, _inverse_if_well_conditioned, R)
        if inverse is not None and settings.dense and not settings.form.rows:
            product = self._products.forward(Columns(settings.omega, cols)) @ inverse
        else:
            product = self._products.forward(V.pending)
        V.done = V.size
        F = self._U.extend(product)
        if settings.symmetric:
            self._require_symmetric(F)
        return F

    def _require_symmetric(self, F: np.ndarray) -> None:
        """A random b x b corner of A - Aᵀ has b / n of its norm, and b columns of A √(b / n)."""
        n, width = self._A.shape[0], F.shape[1]
        raw, centred = self._products.norms
        if size := np.linalg.norm(F) * (raw / centred if centred else 1):
            difference = np.linalg.norm(F[:width] - F[:width].T)
            asymmetry = float(difference / size) * math.sqrt(n / width)
            checks.require_small(asymmetry, n, self._settings.dtype)

    def _solve(self) -> None:
        k, before = self._settings.k, self._found
        if self._settings.symmetric:
            found = on_one_thread(self._A, ritz.eigenpairs, self._F, k, self._settings.which)
        else:
            F, G = (
                ritz.padded(M, basis.size) for M, basis in ((self._F, self._U), (self._G, self._V))
            )
            found = on_one_thread(self._A, ritz.triplets, F, G, k)
        if before is not None:
            self._moved = abs(abs(found.values[:k]) - abs(before.values[:k]))
        self._found, self._lowest = found, min(self._lowest, float(found.values.min()))

    def _restart(self) -> None:
        assert self._found is not None
        width, capacity = self._settings.width, self._settings.capacity
        count = max(width, capacity // 2 - width)
        left, right = self._found.left[:, :count], self._found.right[:, :count]
        self._F = ritz.restarted(ritz.padded(self._F, self._U.size), left, right)
        if not self._settings.symmetric:
            self._G = ritz.restarted(ritz.padded(self._G, self._V.size), right, left)
            self._V.keep(right)
        self._U.keep(left)

    def _shortfall(self, goal: float) -> float:
        """The factor by which the worst vector has yet to improve; or 1."""
        found, settings = self._found, self._settings
        assert found is not None
        sizes, noise = abs(found.values[: settings.k]), self._eps * found.scale
        if not noise:
            return math.inf if found.remaining.any() else 1.0
        if settings.tol:
            # A little is left for rounding.
            ratios = found.remaining / np.maximum(0.8 * settings.tol * sizes, noise)
        else:
            errors = ritz.value_errors(found, settings.width, settings.which)
            # Singular values are the roots of AᵀA's eigenvalues, which halves an error twice.
            errors = errors if settings.symmetric else errors / 4
            of_values = errors / np.maximum(goal / 2 * sizes, noise)
            ratios = np.maximum(of_values, found.remaining / max(10 * goal * found.scale, noise))
        return max(1.0, float(ratios.max()))

    def _has_settled(self) -> bool:
        """A value just above a large cluster shows in no residual before the next pass finds it."""
        assert self._found is not None
        sizes, noise = abs(self._found.values[: self._settings.k]), self._eps * self._found.scale
        return bool((self._moved <= 20 * ACCURACY * sizes + 100 * noise).all())

    def _vectors(self, found: Ritz, values: np.ndarray) -> dict[str, list[arrays.Block]]:
        A, settings, k = self._A, self._settings, self._settings.k
        # Coordinates are eigenvectors times the roots of their values.
        lengths = np.sqrt(np.maximum(values, 0)) if settings.form.squared else 1.0
        sides = {"U": (self._U, found.left[:, :k] * lengths)}
        if not settings.symmetric:
            sides["V"] = self._V, found.right[:, :k]
        tiles = {
            name: A.tiles(basis.times(small).astype(settings.dtype, copy=False), basis.rows)
            for name, (basis, small) in sides.items()
        }
        leading, following = ("V", "U") if settings.transposed else ("U", "V")
        signs = orient(A.peers, tiles[leading], k)
        for _, block in tiles.get(following, ()):
            block *= signs
        return {
            name: [arrays.to_device(block, A.like) for _, block in own]
            for name, own in tiles.items()
        }


def _inverse_if_well_conditioned(R: np.ndarray) -> np.ndarray | None:
    """A nearly square Ω is not, and its product would lose digits."""
    values = np.linalg.svd(R, compute_uv=False)
    return np.linalg.inv(R) if values[0] < 4 * values[-1] else None

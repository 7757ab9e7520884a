"""The last pass of a route from the short side: U, better values and the true residuals."""

from dataclasses import dataclass

import numpy as np

from dasknys._algorithms.decompositions import ritz
from dasknys._algorithms.decompositions.basis import Basis
from dasknys._algorithms.decompositions.golub_kahan import signed_blocks
from dasknys._algorithms.decompositions.settings import (
    ACCURACY,
    Decomposed,
    Goal,
    Reached,
    Settings,
)
from dasknys._algorithms.decompositions.whole_rows import Products, WholeRows
from dasknys._algorithms.gang.linear_maps import TiledMap
from dasknys._blocks import arrays
from dasknys._blocks.algebra import tall
from dasknys._blocks.arrays import DOUBLE, Block

# A square below this many times the noise says nothing of A, and could hide a larger one.
CLEAR_OF_NOISE = 100
# A true residual of this many eps, beside the largest value, is only the rounding of its products.
_MERE_ROUNDING = 30


@dataclass(frozen=True)
class RightVectors:
    """What AᵀA has given."""

    # At least k, and one more if A has it.
    values: np.ndarray
    # All n rows of the first k, on every member.
    V: Block
    # The rounding in a square.
    noise: float
    # The part of each residual that is rounding. None if it all is.
    rounding: np.ndarray | None = None
    # Whether a search for them came to its end.
    are_settled: bool = True

    def is_promising(self, goal: Goal) -> bool:
        """Whether the last pass is worth taking."""
        is_lost = self.rounding is not None and not self.are_accurate(self.rounding, goal)
        return bool(self.are_clear(goal.k).all()) and not is_lost

    def are_clear(self, k: int) -> np.ndarray:
        return self.values[:k] ** 2 > CLEAR_OF_NOISE * self.noise

    def are_accurate(self, rounding: np.ndarray, goal: Goal) -> bool:
        """Rounding moves a value by its square over the gap to the first value that is left out."""
        values, left_out = self.values[: goal.k], self.values[goal.k : goal.k + 1]
        gaps = values - np.sqrt(np.sum(left_out**2) + self.noise)
        errors = rounding**2 / np.maximum(np.maximum(gaps, rounding), np.finfo(float).tiny)
        allowed = np.maximum(ACCURACY / 2 * values, np.finfo(goal.dtype).eps * values[0])
        return bool((errors <= allowed).all())

    def start(self, A: TiledMap, goal: Goal) -> Block:
        """This member's part of those that another route can build on."""
        count = int(self.are_clear(goal.k).sum())
        return _own_columns(A, self.V[:, :count]) if count else None


def complete(
    rows: WholeRows, settings: Settings, found: RightVectors, searched_in: np.dtype
) -> Decomposed:
    A, goal = rows.A, settings.goal
    # Only a dense A's entries are shifted before the product, so a sparse one's means cost digits.
    is_safe = settings.can_shift or rows.size_of_means < 4 * found.values[0]
    dtype = np.result_type(goal.dtype, searched_in) if is_safe else DOUBLE
    U = arrays.zeros((sum(map(len, A.comm.rows)), goal.k), goal.dtype, A.like)
    products = rows.normal_product(arrays.cast(found.V, dtype), keep=U)
    values, to_left, to_right = A.comm.agreed(_rayleigh_ritz, products.gram)
    is_measured = bool(len(values))
    if is_measured:
        tall.times_in_place(U, to_left, less=products.means @ to_left)
    else:
        U, values, to_right = _with_any_condition(A, settings, U, products)
    V = _own_columns(A, found.V @ arrays.to_device(to_right, found.V))

    residuals = np.full(goal.k, np.nan)
    if is_measured:
        missed = products.back @ arrays.to_device(to_left, V) - V * arrays.to_device(values, V)
        residuals = np.sqrt(A.comm.total(arrays.to_host(arrays.squared_lengths(missed.T))))
    reached = _reached(rows, goal, found, values, residuals)
    return Decomposed(reached, [], *signed_blocks(A, settings, U, arrays.cast(V, goal.dtype)))


def _rayleigh_ritz(gram: np.ndarray) -> list[np.ndarray]:
    """From YᵀY: the values, and what takes Y to U and V to its best rotation. Or none of them.

    Y's columns are nearly orthogonal, so once they are scaled, squaring them has cost nothing.
    """
    lengths = np.sqrt(np.maximum(np.diag(gram), 0))
    if not lengths.all() or not np.isfinite(gram).all():
        return [np.zeros(0)] * 3
    squares, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    if squares[0] < 0.1 * squares[-1]:
        return [np.zeros(0)] * 3
    left, values, right = ritz.svd((vectors * squares**0.5).T * lengths)
    return [values, (vectors * squares**-0.5 / lengths[:, None]) @ left, right]


def _with_any_condition(
    A: TiledMap, settings: Settings, Y: Block, products: Products
) -> tuple[Block, np.ndarray, np.ndarray]:
    """U, the values and V's rotation, where some of Y is mere rounding and so AᵀU is not known."""
    basis = Basis(A, A.comm.rows, A.shape[0], Y.shape[1], settings.omega.seed)
    R = basis.extend(arrays.cast(Y, DOUBLE) - arrays.to_device(products.means, Y))
    left, values, right = A.comm.agreed(ritz.svd, R)
    return basis.times(left, settings.goal.dtype), values, right


def _reached(
    rows: WholeRows, goal: Goal, found: RightVectors, values: np.ndarray, residuals: np.ndarray
) -> Reached:
    eps, scale = float(np.finfo(goal.dtype).eps), values[0]
    allowed = goal.tol * values if goal.tol else 10 * ACCURACY * scale
    are_small = (residuals <= np.maximum(allowed, _MERE_ROUNDING * eps * scale)).all()
    rounding = residuals if found.rounding is None else found.rounding
    is_sound = found.are_clear(goal.k).all() and found.are_accurate(rounding, goal)
    exhausted = bool(are_small and is_sound and found.are_settled)
    relative = np.hypot(residuals / (scale or 1), eps)
    return Reached(
        values=values * rows.unit,
        residuals=relative,
        passes=rows.passes,
        converged=exhausted and not (goal.tol and relative.max() > goal.tol),
        exhausted=exhausted,
        lowest=float(values[-1] * rows.unit),
        trace=0.0,
    )


def _own_columns(A: TiledMap, whole: Block) -> Block:
    [own] = A.comm.columns or [range(0)]
    return whole[own.start : own.stop, :]

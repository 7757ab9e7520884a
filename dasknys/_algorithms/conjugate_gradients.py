"""Preconditioned conjugate gradients, as each member of a gang runs them on its own rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dasknys._algorithms.gang.linear_maps import TiledMap
from dasknys._blocks import arrays, task_context
from dasknys._blocks.arrays import DOUBLE
from dasknys._collectives.tiles import Tile

NOT_DEFINITE = "A + mu I is not positive definite: raise mu."


class SolveSettings(NamedTuple):
    mu: float
    rtol: float
    limit: int
    # The preconditioner is I + U diag(weights) Uᵀ.
    weights: np.ndarray
    columns: int
    # Whether there is a column of Ω and of B, to compare the preconditioner's matrix with A.
    sampled: bool


class SolveResult(NamedTuple):
    x: np.ndarray | None
    iterations: int
    residual: float
    obstacle: str
    mismatch: float


def conjugate_gradients(
    A: TiledMap,
    settings: SolveSettings,
    b_tiles: Sequence[Tile],
    U_tiles: Sequence[Tile],
    sample: Sequence[Tile],
) -> SolveResult:
    """Each column runs its own recurrence, and drops out when it has converged."""
    mu, rtol, limit, weights, columns, sampled = settings
    b = A.comm.rows_in(b_tiles, columns)
    U = (
        arrays.cast(A.comm.rows_in(U_tiles, len(weights)), DOUBLE)
        if U_tiles
        else np.zeros((len(b), len(weights)))
    )

    def lengths(x: np.ndarray) -> np.ndarray:
        return np.sqrt(A.comm.total(_dots(x, x)))

    def preconditioned(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """z, z·residual and ‖residual‖, for a single All-Reduce."""
        with task_context.all_threads():
            term = np.vstack([_dots(residual, residual), arrays.host_product(U.T, residual)])
        total = A.comm.total(term)
        squares, coefficients = total[0], total[1:]
        scaled = weights[:, None] * coefficients
        with task_context.all_threads():
            z = residual + arrays.host_product(U, scaled)
        return z, squares + _dots(scaled, coefficients), np.sqrt(squares)

    sizes = np.maximum(lengths(b), np.finfo(float).tiny)
    x, residual = np.zeros_like(b), b.copy()
    errors = lengths(residual) / sizes
    iterations, obstacle = 0, ""
    while errors.max(initial=0) > rtol and not obstacle:
        active = np.flatnonzero(errors > rtol)
        direction, now, _ = preconditioned(residual[:, active])
        while len(active):
            if iterations == limit:
                obstacle = "Raise maxiter or mu, or pass an approx with a larger r."
                break
            image = A @ direction + mu * direction
            curvature = A.comm.total(_dots(direction, image))
            iterations += 1
            if (curvature <= 0).any():
                obstacle = NOT_DEFINITE
                break
            x[:, active] += now / curvature * direction
            residual[:, active] -= now / curvature * image
            before = now
            z, now, remaining = preconditioned(residual[:, active])
            direction = z + now / before * direction
            reached = remaining / sizes[active]
            A.comm.report(math.log(np.clip(reached.max(), rtol, 1)) / math.log(rtol))
            going = reached > rtol
            active, direction, now = active[going], direction[:, going], now[going]
        # The recurrence drifts from the true residual, so measure that and restart if need be.
        worst = errors.max()
        residual = b - A @ x - mu * x
        errors = lengths(residual) / sizes
        if errors.max() > worst / 2 and not obstacle:
            obstacle = "Rounding allows no smaller residual: raise rtol or mu."
    mismatch = _mismatch(A, A.comm.rows_in(sample, 2)) if sampled else 0.0
    return SolveResult(
        A.comm.gathered(x), iterations, float(errors.max(initial=0)), obstacle, mismatch
    )


def _mismatch(A: TiledMap, sample: np.ndarray) -> float:
    """How far A times the first column is from the second."""
    image, expected = A @ sample[:, :1], sample[:, 1:]
    both = np.hstack([image - expected, expected])
    difference, size = np.sqrt(A.comm.total(_dots(both, both)))
    return float(difference / size) if size else 0.0


def _dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (x * y).sum(axis=0)

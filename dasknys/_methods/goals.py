"""What the caller wants of a decomposition, and what to tell them if it was not reached."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasknys._algorithms.decompositions import short_side
from dasknys._algorithms.decompositions.ritz import Which
from dasknys._algorithms.decompositions.settings import ACCURACY, Goal, Reached
from dasknys._errors import positive
from dasknys._inputs.arguments import Distribution, real
from dasknys._inputs.matrix import Matrix
from dasknys._planning.route_choice import Method

_MOST_PASSES = 300


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """A caller's arguments, as they were passed."""

    k: Any
    tol: float | None
    passes: int | None
    seed: int | None
    distribution: Distribution
    which: Which = "magnitude"
    method: Method = "auto"
    fewest_passes: int = 2


def checked_goal(wanted: Wanted, matrix: Matrix) -> Goal:
    return Goal(
        k=positive("k", wanted.k, min(matrix.shape), f" A has shape {matrix.shape}."),
        which=wanted.which,
        tol=None if wanted.tol is None else real("tol", wanted.tol),
        passes=_checked_passes(wanted, matrix),
        # Someone who names the passes and no tolerance wants what they can give.
        accuracy=ACCURACY if wanted.passes is None else ACCURACY**2,
        dtype=matrix.dtype,
    )


def _checked_passes(wanted: Wanted, matrix: Matrix) -> int:
    if wanted.passes is None:
        # An operator's blocks are about a tenth as wide.
        return _MOST_PASSES * (10 if matrix.entry_cost.is_paid_by_the_vector else 1)
    if positive("passes", wanted.passes) < wanted.fewest_passes:
        raise ValueError("passes must be at least 2. For one pass, use svd() or nystrom().")
    return int(wanted.passes)


def checked_fraction(k: object) -> float | None:
    if not isinstance(k, numbers.Real) or isinstance(k, numbers.Integral):
        return None
    if not 0 < float(k) < 1:
        raise ValueError(
            f"k is a whole number of components, or a share between 0 and 1; got {k!r}. For all "
            "of them, pass k=min(X.shape)."
        )
    return float(k)


def obstacle(reached: Reached, goal: Goal) -> str:
    missed = f"tol = {goal.tol:g} was not met" if goal.tol else "The values did not converge"
    worst = reached.residuals.max()
    found = "no residual is known" if np.isnan(worst) else f"the largest residual is {worst:.2g}"
    remedy = "Raise passes."
    if reached.error is not None:
        return (
            f"One pass does not show that the values are good to {goal.tol or ACCURACY:g}. The "
            f"approximation's estimated relative error is {reached.error:.2g}. If A can be read "
            "again, raise passes."
        )
    if reached.exhausted:
        remedy = "Rounding, or A's own asymmetry, allows no less: raise tol"
        remedy += " or use float64." if goal.dtype == np.float32 else "."
    elif reached.passes + short_side.PASSES_TO_GO_ON <= goal.passes:
        remedy = (
            "The values span too many orders for the short side alone, and a basis of the long "
            "side does not fit. Lower k, or use more workers or more memory."
        )
    return f"{missed}: after {reached.passes} passes, {found}. {remedy}"

"""What `svd`, `eigh` and `pcoa` share: check, plan, build and run block Krylov."""

from dataclasses import dataclass, replace

import numpy as np

from dasknys._algorithms import checks
from dasknys._algorithms.decompositions import golub_kahan, lanczos
from dasknys._algorithms.decompositions.centred import Form
from dasknys._algorithms.decompositions.ritz import Which
from dasknys._algorithms.decompositions.settings import ACCURACY, Goal, Reached, Settings
from dasknys._algorithms.iteration import iterate, with_width
from dasknys._blocks import arrays
from dasknys._errors import ConvergenceWarning, positive, warn
from dasknys._graphs.graph import Graph, pieces_in
from dasknys._graphs.streaming import Pass
from dasknys._inputs.arguments import Distribution, checked_omega, real
from dasknys._methods.call import Call
from dasknys._methods.first_product import FirstProduct
from dasknys._planning import iterations
from dasknys._planning.boxes import Box, Group, shares_of
from dasknys._results.decompositions import Parts
from dasknys._results.held import HeldMatrix
from dasknys._results.report import KeptReport
from dasknys._results.sketch import holders_of
from dasknys._results.subject import Subject
from dasknys._running.memory import require_room
from dasknys._running.runner import Runner

_MOST_PASSES = 300


@dataclass(frozen=True)
class Wanted:
    """A caller's arguments, as they were passed."""

    k: int
    tol: float | None
    passes: int | None
    seed: int | None
    distribution: Distribution


def decompose(
    call: Call, wanted: Wanted, form: Form, *, symmetric: bool, which: Which = "magnitude"
) -> Parts:
    given = call.matrix
    k = positive("k", wanted.k, min(given.shape), f" A has shape {given.shape}.")
    goal = Goal(
        k=k,
        which=which,
        tol=None if wanted.tol is None else real("tol", wanted.tol),
        passes=_checked_passes(wanted.passes),
        # Someone who names the passes and no tolerance wants what they can give.
        accuracy=ACCURACY if wanted.passes is None else ACCURACY**2,
        dtype=given.dtype,
    )
    width = iterations.krylov_width(k, given.shape)
    omega = checked_omega(wanted.seed, wanted.distribution, width).widened(width)

    # Vectors of the short side are gathered on every worker, and those of the long side never.
    transposed = given.shape[0] < given.shape[1]
    matrix = given.transposed() if transposed else given
    form = Form(form.rows, form.columns) if transposed else form
    dense = not arrays.is_sparse(matrix.like)
    # Centring cancels digits, and only a dense A's own entries can be shifted beforehand.
    if form.squared or (any(form) and not dense):
        matrix = matrix.in_double()

    def work(runner: Runner) -> Parts:
        product = FirstProduct(matrix, runner, None, k, as_tiles=form.squared or not symmetric)
        problem, where = product.problem(range(width)), product.in_place(range(width))
        # The bases are on the host, wherever A is.
        problem = replace(problem, available=min(worker.memory for worker in runner.workers))
        capacity = iterations.krylov_capacity(problem, where, symmetric)
        plan = iterations.krylov_plan(problem, where, symmetric, capacity, goal.passes)
        needed = plan.memory - problem.stored * problem.itemsize
        remedy = "Lower k, or use more workers or more memory."
        require_room(needed, problem.available, f"Beside A, the basis for k = {k:,}", remedy)
        settings = Settings(
            goal=goal,
            form=form,
            omega=omega,
            width=width,
            capacity=capacity,
            dense=dense,
            transposed=transposed,
        )

        graph, loop = Graph(), lanczos.eigenpairs if symmetric else golub_kahan.triplets
        members = iterate(Pass(graph, product.source), where, "krylov", loop, settings)
        outcome = runner.run(graph, list(members.values()), [graph.on_root(members, "reached")])
        reached: Reached = outcome.fetched[0]
        if not abs(reached.values).max() <= np.finfo(given.dtype).max:
            raise ValueError(checks.TOO_LARGE)

        shares = {"U": with_width(where, k)}
        if not symmetric:
            shares["V"] = shares_of([Group(Box(range(matrix.shape[1]), range(k)), sorted(members))])
        vectors = [
            HeldMatrix.of(
                f"{name}-{graph.token}",
                pieces_in(members, own, name),
                outcome,
                given.meta(),
                runner.client,
            )
            for name, own in shares.items()
        ]
        plan = iterations.krylov_plan(problem, where, symmetric, capacity, reached.passes)
        report = call.report(replace(plan, tasks=outcome.tasks), runner)
        vectors = vectors[::-1] if transposed else vectors
        kept = KeptReport(report, holders_of(pieces_in(members, []), runner))
        return Parts(reached, vectors, given.shape, omega, kept, Subject.of(given))

    parts = call.run(work)
    if not parts.reached.converged:
        warn(_obstacle(parts.reached, goal.tol, given.dtype), ConvergenceWarning)
    return parts


def _checked_passes(passes: int | None) -> int:
    if passes is not None and positive("passes", passes) == 1:
        raise ValueError("passes must be at least 2. For one pass, use nystrom() or sketch().")
    return _MOST_PASSES if passes is None else int(passes)


def _obstacle(reached: Reached, tol: float | None, dtype: np.dtype) -> str:
    missed = f"tol = {tol:g} was not met" if tol else "The values did not converge"
    worst = reached.residuals.max()
    found = "no residual is known" if np.isnan(worst) else f"the largest residual is {worst:.2g}"
    remedy = "Raise passes."
    if reached.exhausted:
        remedy = "Rounding, or A's own asymmetry, allows no less: raise tol"
        remedy += " or use float64." if dtype == np.float32 else "."
    return f"{missed}: after {reached.passes} passes, {found}. {remedy}"

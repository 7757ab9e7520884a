"""What `svd`, `pca`, `eigh` and `pcoa` share: check, plan, build and run a solver."""

import math
import numbers
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dasknys._algorithms import checks, one_pass
from dasknys._algorithms.components import scaling
from dasknys._algorithms.decompositions import golub_kahan, lanczos, short_side
from dasknys._algorithms.decompositions.centred import Centring
from dasknys._algorithms.decompositions.ritz import Which
from dasknys._algorithms.decompositions.settings import (
    ACCURACY,
    Decomposed,
    Goal,
    Reached,
    Settings,
)
from dasknys._algorithms.gang.iteration import iterate, with_width
from dasknys._algorithms.gang.linear_maps import TiledMap
from dasknys._blocks import arrays, task_context
from dasknys._errors import ConvergenceWarning, positive, warn
from dasknys._graphs.graph import Graph, Step, pieces_in
from dasknys._graphs.source import Source
from dasknys._graphs.streaming import Pass
from dasknys._inputs.arguments import Distribution, checked_omega, real
from dasknys._inputs.matrix import Matrix
from dasknys._methods.call import Call
from dasknys._methods.first_product import FirstProduct
from dasknys._planning import route_choice, traffic
from dasknys._planning.forecast import Forecast
from dasknys._planning.planner import Problem
from dasknys._planning.route_choice import Method, RouteChoice
from dasknys._planning.solvers import Facts, Name
from dasknys._results.decompositions import Parts
from dasknys._results.held import HeldMatrix
from dasknys._results.report import KeptReport
from dasknys._results.sketch import holders_of
from dasknys._results.subject import Subject
from dasknys._running.memory import Room
from dasknys._running.runner import Outcome, Runner

_MOST_PASSES = 300
# For a share: the k by which the layout and the route are chosen, and that of a first iteration.
_TYPICAL, _FIRST = 48, 16
_LOOPS: dict[str, Callable[[TiledMap, Settings], Decomposed]] = {
    "gram": short_side.triplets,
    "one-sided": short_side.triplets,
    "two-sided": golub_kahan.triplets,
    "lanczos": lanczos.eigenpairs,
    "one-pass": one_pass.triplets,
}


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


def decompose(call: Call, wanted: Wanted, centring: Centring, *, symmetric: bool) -> Parts:
    needs_entries = centring.squared or wanted.method == "gram"
    task = Decomposing(
        call,
        wanted,
        centring,
        symmetric=symmetric,
        takes_a_share=centring.squared,
        needs_entries=needs_entries,
    )

    def work(runner: Runner) -> Parts:
        source, choice = task.planned(runner)
        graph, choices = Graph(), task.choices(choice)
        members = iterate(
            Pass(graph, source, runner.saves),
            choice.where,
            "decompose",
            _solve,
            list(map(task.settings, choices)),
            symmetric=symmetric,
            stage=stage_of(choice),
        )
        answers = [graph.on_root(members, name) for name in ("account", "attempt")]
        outcome = runner.run(graph, list(members.values()), answers)
        return task.parts(runner, choices[outcome.fetched[1]], members, outcome)

    parts = call.run(work)
    task.warn_unless_converged(parts.reached)
    task.warn_unless_explained(np.maximum(parts.reached.values, 0) / (parts.reached.trace or 1))
    return parts


class Decomposing:
    """The steps of a call. The solvers see a tall matrix, of which only the short side travels."""

    def __init__(
        self,
        call: Call,
        wanted: Wanted,
        centring: Centring,
        *,
        symmetric: bool,
        takes_a_share: bool,
        needs_entries: bool = True,
    ) -> None:
        self._call, self._wanted, self._symmetric = call, wanted, symmetric
        fraction = _fraction(wanted.k) if takes_a_share else None
        if fraction:
            wanted = replace(wanted, k=min(_TYPICAL, *call.matrix.shape))
        self.goal = replace(_checked_goal(wanted, call.matrix), fraction=fraction)
        self._seed = checked_omega(wanted.seed, wanted.distribution, self.goal.k).seed
        self.transposed = call.matrix.shape[0] < call.matrix.shape[1]
        self._centring = Centring(centring.rows, centring.columns) if self.transposed else centring
        by_factors = call.matrix.has_factors and not needs_entries
        self._has_only_products = by_factors or not call.matrix.has_entries
        self._can_shift = call.matrix.kind.can_shift and not by_factors

    def planned(
        self, runner: Runner, *, spare_passes: int = 0, line_bytes: tuple[int, int] = (0, 0)
    ) -> tuple[Source, RouteChoice]:
        """`line_bytes` are what the caller keeps for each of its matrix's rows, and columns."""
        given, centring = self._call.matrix, self._centring
        # Centring cancels digits, and only a dense A's own entries can be shifted beforehand.
        matrix = (
            given.in_double()
            if centring.squared or (any(centring) and not self._can_shift)
            else given
        )
        facts = _facts(runner, given, self.goal, self._symmetric)
        line_bytes = line_bytes[::-1] if self.transposed else line_bytes
        facts = replace(facts, most_passes=facts.most_passes - spare_passes, line_bytes=line_bytes)
        facts = replace(facts, has_only_products=self._has_only_products)
        source, choice = _planned(runner, matrix, facts, self._wanted.method)
        choice = _as_saved(choice, runner.saves.stages())
        runner.expect(lambda: self._forecast(runner, choice, spare_passes))
        # Rounding in float32 products would use up any slack at once.
        return replace(source, dtype=arrays.DOUBLE) if choice.best.solver.slack else source, choice

    def _forecast(self, runner: Runner, choice: RouteChoice, spare_passes: int) -> Forecast:
        """It is for a typical spectrum."""
        costing, solver, seconds, _ = choice.best
        passes = costing.passes(solver) + spare_passes
        taken = [(solver.name, "float32" if solver.starts_in_float32 else "float64")]
        plan = choice.plan(costing.tally(solver), passes, taken)
        return self._call.forecast(runner, plan, choice.where, passes, seconds, choice.facts.entry)

    def choices(self, first: RouteChoice) -> list[RouteChoice]:
        """Return those to try in turn. Only a share has more than one."""
        most = min(self._call.matrix.shape)
        return _for_a_fraction(first, most) if self.goal.fraction else [first]

    def settings(self, choice: RouteChoice) -> Settings:
        solver = choice.best.solver
        widest = solver.widest.width
        omega = checked_omega(self._seed, self._wanted.distribution, widest)
        return Settings(
            goal=replace(self.goal, k=len(choice.facts.problem.cols)),
            centring=self._centring,
            omega=omega.widened(widest),
            solver=solver,
            can_shift=self._can_shift,
            signed_by="V" if self.transposed else "U",
        )

    def parts(
        self, runner: Runner, choice: RouteChoice, members: Mapping[int, Step], outcome: Outcome
    ) -> Parts:
        """The first thing fetched is the `account`."""
        (reached, taken, tally), given, where = outcome.fetched[0], self._call.matrix, choice.where
        if not abs(reached.values).max() <= np.finfo(given.dtype).max:
            raise ValueError(checks.TOO_LARGE)
        sides = {"U": where.B} | ({} if self._symmetric else {"V": traffic.column_groups(where)})
        vectors, token = [], uuid.uuid4().hex
        for name, groups in sides.items():
            pieces = pieces_in(members, with_width(groups, len(reached.values)), name)
            held = HeldMatrix.of(f"{name}-{token}", pieces, outcome, given.meta(), runner.client)
            vectors.append(held)
        plan = replace(choice.plan(tally, reached.passes, taken), tasks=outcome.tasks)
        holders = holders_of(pieces_in(members, []), runner)
        return Parts(
            reached=reached,
            vectors=vectors[::-1] if self.transposed else vectors,
            shape=given.shape,
            omega=self.settings(choice).omega,
            report=KeptReport(self._call.report(plan, runner, products=tally.products), holders),
            subject=Subject.of(given, with_columns=not self._symmetric),
        )

    def warn_unless_converged(self, reached: Reached) -> None:
        if not reached.converged:
            warn(_obstacle(reached, self.goal), ConvergenceWarning)

    def warn_unless_explained(self, shares: np.ndarray) -> None:
        has_all = len(shares) == min(self._call.matrix.shape)
        if self.goal.fraction and not has_all and 0 < shares.sum() < self.goal.fraction - 1e-6:
            warn(
                f"{len(shares):,} components explain only {shares.sum():.2%}, and the passes or "
                "the memory allow no more. Raise passes, or use more workers or memory.",
                ConvergenceWarning,
            )


def stage_of(choice: RouteChoice) -> str:
    """Return the name under which its state is saved."""
    return f"{choice.best.solver.name} {choice.best.solver.slack:g}"


def _as_saved(choice: RouteChoice, stages: Sequence[str]) -> RouteChoice:
    """Keep to the solver that has come furthest, though another might suit the present workers."""
    options = {each.solver.name: each for each in (choice.best, *choice.others)}
    for name, _, slack in (stage.partition(" ") for stage in stages):
        if best := options.pop(cast(Name, name), None):
            best = best._replace(solver=replace(best.solver, slack=float(slack)))
            return replace(choice, best=best, others=list(options.values()))
    return choice


def with_account(A: TiledMap, result: Decomposed, attempt: int) -> dict[str, Any]:
    """Name the parts of a member's result, for the caller to fetch or to keep."""
    account = result.reached, result.taken, A.comm.tally
    return {"U": result.U, "V": result.V, "account": account, "attempt": attempt}


@task_context.iterating()
def _solve(A: TiledMap, attempts: Sequence[Settings]) -> dict[str, Any]:
    if attempts[0].centring.squared:
        return with_account(A, *scaling.coordinates(A, attempts))
    return with_account(A, _LOOPS[attempts[0].solver.name](A, attempts[0]), 0)


def _facts(runner: Runner, matrix: Matrix, goal: Goal, symmetric: bool) -> Facts:
    """As far as they are known before A is opened."""
    problem = Problem(
        shape=(max(matrix.shape), min(matrix.shape)),
        cols=range(goal.k),
        workers=len(runner.workers),
        itemsize=matrix.dtype.itemsize,
        stored=0,
        available=Room.of(runner, matrix.on_gpu).free,
    )
    return Facts(
        problem=problem,
        symmetric=symmetric,
        most_passes=goal.passes,
        # Whoever names the passes, or a fine tolerance, has none to lose to a second try.
        allows_shortcuts=goal.accuracy == ACCURACY and (goal.tol or 1) >= ACCURACY,
        may_take_more_passes=goal.accuracy == ACCURACY,
        threads=min(worker.threads for worker in runner.workers),
        on_gpu=matrix.on_gpu,
        entry=matrix.entry_cost if symmetric else matrix.iterated_entry_cost,
    )


def _planned(
    runner: Runner, matrix: Matrix, facts: Facts, method: Method
) -> tuple[Source, RouteChoice]:
    """A as a tall source, and what to do with it."""
    problem, k = facts.problem, len(facts.problem.cols)
    what, remedy = (
        f"Beside A, this job at k = {k:,}",
        "Lower k, or use more workers or more memory.",
    )
    # Before reading A's graph, which for a hopeless job can itself take minutes.
    result = problem.shape[0] * k * problem.itemsize / problem.workers
    Room.of(runner, matrix.on_gpu).require(result, what, remedy)

    transposed = matrix.shape != problem.shape
    is_sent = not (matrix.is_dask or facts.has_only_products)
    down, across, _ = route_choice.grid_for(facts, method) if is_sent else (problem.workers, 1, 1)
    product = FirstProduct(
        matrix,
        runner,
        None,
        0,
        as_tiles=not facts.has_only_products,
        entry=facts.entry,
        sent_on=(across, down, 1) if transposed else (down, across, 1),
    )
    if transposed:
        product.source = product.source.transposed()
    stored = product.problem(range(k)).stored * matrix.dtype.itemsize // problem.itemsize
    facts = replace(facts, problem=replace(problem, stored=stored, available=product.room.free))
    if (
        facts.entry.density is not None
        and matrix.is_dask
        and (nbytes := _stored_bytes(product.source))
    ):
        entry_bytes = nbytes / math.prod(problem.shape)
        density = min(1, entry_bytes / matrix.kind.entry_bytes(matrix.stored_dtype.itemsize, 1))
        facts = replace(facts, entry=replace(facts.entry, density=density, nbytes=entry_bytes))

    as_it_is = product.for_an_iteration(range(1))
    if as_it_is.later:
        # The tiles are those of its factors.
        facts = replace(facts, entry=replace(facts.entry, seconds=None))
    choice = route_choice.choose(facts, method, product.source.jobs, as_it_is)
    if method == "gram":
        remedy = "Leave method out, or use more memory."
    product.room.require(choice.best.memory, what, remedy)
    return product.source, choice


def _stored_bytes(source: Source) -> int:
    """Of the data in memory that A is made from; or 0, unless that is so of every block."""
    if any(job.home is None for job in source.jobs):
        return 0
    inputs = {item for job in source.jobs for item in job.inputs}
    return sum(item.words for item in inputs) * source.dtype.itemsize


def _checked_goal(wanted: Wanted, matrix: Matrix) -> Goal:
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


def _obstacle(reached: Reached, goal: Goal) -> str:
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


def _fraction(k: object) -> float | None:
    if not isinstance(k, numbers.Real) or isinstance(k, numbers.Integral):
        return None
    if not 0 < float(k) < 1:
        raise ValueError(
            f"k is a whole number of components, or a share between 0 and 1; got {k!r}. For all "
            "of them, pass k=min(X.shape)."
        )
    return float(k)


def _for_a_fraction(typical: RouteChoice, most: int) -> list[RouteChoice]:
    """The Gram matrix serves any k that fits. An iteration has to start again with a larger one."""
    is_gram = typical.best.solver.name == "gram"
    method = "gram" if is_gram else typical.method
    counts = sorted({min(_FIRST << j, most) for j in range(most.bit_length())})
    choices = [route_choice.for_another_k(typical, k, method) for k in counts]
    fitting = [each for each in choices if each] or [typical]
    grams = [each for each in fitting if each.best.solver.name == "gram"]
    return [*fitting[: fitting.index(grams[0])], grams[-1]] if grams else fitting

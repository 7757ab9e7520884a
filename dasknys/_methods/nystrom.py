"""B = AΩ and C = ΩᵀB, for a given r or for a tolerance."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

from dasknys._blocks.omega import Omega
from dasknys._errors import ConvergenceWarning
from dasknys._graphs import algorithms, checks, tall
from dasknys._graphs.graph import Graph
from dasknys._graphs.packed import Round
from dasknys._inputs.arguments import checked_omega, real
from dasknys._inputs.matrix import Matrix
from dasknys._methods.first_product import FirstProduct
from dasknys._planning import planner
from dasknys._planning.boxes import Grid
from dasknys._results.approximation import NystromApproximation
from dasknys._results.factors import Factors
from dasknys._results.held import HeldMatrix, as_blocks
from dasknys._results.report import measured
from dasknys._results.sketch import holders_of
from dasknys._running import launch
from dasknys._running.runner import Runner

_FIRST_R = 64


def nystrom(
    A: Any,
    r: int | None = None,
    *,
    tol: float | None = None,
    seed: int | None = None,
    distribution: str = "auto",
    algorithm: str = "auto",
    grids: tuple[Grid, Grid] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> NystromApproximation:
    """Approximate a symmetric A by B C⁺ Bᵀ, with B = AΩ and C = ΩᵀB: the paper's Algorithm 2.

    It does the work now, and returns once B and C are in the workers' memory. Use it where
    `scipy.linalg.eigh` is too slow or A too large, and A's eigenvalues decay.

    Parameters
    ----------
    A : a real symmetric Dask, NumPy, CuPy or SciPy sparse array, or a `kernel_matrix`.
    r : the number of columns of Ω, from 1 to n. With `tol`, the most to use.
    tol : append columns until the estimated relative error is at most this. Each round is one
        pass over A. A `ConvergenceWarning` says so if it cannot be met.
    algorithm : "no-redist", "redist", or "auto" for the one that the planner finds cheaper.
    grids : ((p1, p2, p3), (q1, q2, q3)), the processor grids of the two products.
    seed, distribution, client, progress : as for `sketch`.
    """
    started = time.perf_counter()
    matrix = Matrix(A)
    n = matrix.require_square("Use sketch() for a general matrix, or kernel_matrix() for data.")
    if r is None and tol is None:
        raise TypeError("Pass r, the size of the sketch, or tol, the relative error to reach.")
    most = n if r is None else planner.checked_r(r, n)
    tol = None if tol is None else real("tol", tol)
    omega = checked_omega(seed, distribution, most)
    named = planner.checked_choice(algorithm, grids, None, n, most)
    narrowest = max(named[0][2], *named[1][1:]) if named else 1

    def work(runner: Runner) -> tuple[NystromApproximation, str]:
        planner.checked_choice(algorithm, grids, len(runner.workers), n, most)
        first_r = most if tol is None else _capped(max(_FIRST_R, narrowest), most, narrowest)
        job = _Job(matrix, runner, omega, algorithm, named, first_r, started)
        approx = job.extended(None, first_r)
        return (approx, "") if tol is None else _refine(job, approx, tol, most, narrowest)

    client = launch.find_client(client, matrix.futures)
    ranks = math.prod(named[0]) if named else 1
    approx, obstacle = launch.run(work, client, ranks=ranks, label="nystrom", progress=progress)
    if obstacle:
        warnings.warn(
            f"tol = {tol:g} was not met: the estimated error is {approx.error:.2g} at "
            f"r = {approx.r}, {obstacle}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return approx


class _Job:
    def __init__(
        self,
        matrix: Matrix,
        runner: Runner,
        omega: Omega,
        algorithm: str,
        named: tuple[Grid, Grid] | None,
        r: int,
        started: float,
    ) -> None:
        self._matrix, self._runner, self._omega, self._started = matrix, runner, omega, started
        self._algorithm = algorithm
        self._q = named[1] if named else None
        self._product = FirstProduct(matrix, runner, named[0] if named else None, r)

    def extended(self, earlier: NystromApproximation | None, r: int) -> NystromApproximation:
        """Run Algorithm 2 for the columns of Ω that `earlier` lacks."""
        matrix, runner, omega = self._matrix, self._runner, self._omega
        cols = range(earlier.r if earlier else 0, r)
        problem, where = self._product.problem(cols), self._product.place(cols)
        plan, layout = planner.nystrom_plan(problem, where, self._algorithm, self._q)
        self._product.require_fit(plan, problem)

        graph = Graph()
        B = self._product.build(graph, where, algorithms.generated(omega))
        C, partial_sums = algorithms.algorithm_2(graph, B, layout, omega, matrix.dtype)
        inspection = checks.inspect(graph, B, partial_sums, layout.triangle)
        if earlier:
            B = tall.whole_rows(graph, [*earlier._B.pieces(graph, runner), *B], like=B)
        keep = [*as_blocks(graph, "B", B), *(piece.node for piece in C)]
        outcome = runner.run(graph, keep, inspection)
        checks.require_finite(outcome.fetched, matrix.dtype)

        plan = replace(plan, tasks=outcome.tasks)
        stored_B, stored_C = (
            HeldMatrix.of(
                f"{name}-{graph.token}", pieces, outcome.kept, matrix.meta(), runner.client
            )
            for name, pieces in (("B", B), ("C", C))
        )
        rounds = [(Round(cols, layout.triangle, stored_C.boxes), stored_C)]
        if earlier:
            before = earlier._report.plan
            plan = replace(plan, words=plan.words + before.words, tasks=plan.tasks + before.tasks)
            rounds = [*earlier._factors.rounds, *rounds]
        else:
            checks.require_symmetric(outcome.fetched, matrix.shape[0], r, matrix.dtype)
        elapsed = time.perf_counter() - self._started
        report = measured(plan, runner.measurement, matrix.dtype.itemsize, elapsed)
        holders = holders_of([*B, *C], runner)
        return NystromApproximation(Factors(stored_B, rounds), omega, report, holders)


def _refine(
    job: _Job, approx: NystromApproximation, tol: float, most: int, narrowest: int
) -> tuple[NystromApproximation, str]:
    """The first approximation that meets `tol`; or the last, and what stood in the way."""
    previous: tuple[int, float] | None = None
    while (error := approx.error) > tol:
        r = approx.r
        stalled = previous is not None and error > previous[1] / 2
        if approx._factors.spectrum.saturated and (stalled or r == most):
            return approx, (
                "and what remains is rounding or noise in A, which more columns cannot remove. "
                "Raise tol, or compute A more precisely."
            )
        if r == most:
            return approx, "which is the most allowed. Raise r or tol."
        growth = 2.0
        if previous and error < previous[1]:
            # Aim a little past where the last two errors point, if they fall as a power of r.
            power = math.log(previous[1] / error) / math.log(r / previous[0])
            growth = max(1.2, 1.1 * math.exp(min(math.log(error / tol) / power, 0.6)))
        previous = r, error
        try:
            larger = job.extended(
                approx, _capped(max(int(growth * r), r + narrowest), most, narrowest)
            )
            _ = larger.error
        except MemoryError as refusal:
            return approx, f"and the next round does not fit. {refusal}"
        approx = larger
    return approx, ""


def _capped(r: int, most: int, narrowest: int) -> int:
    """Leave no last round too narrow for the grids."""
    return most if r + narrowest > most else r

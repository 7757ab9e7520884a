"""The true error of an approximation."""

import math
from typing import Any

from dasknys._graphs import checks, residual
from dasknys._graphs.graph import Graph
from dasknys._graphs.streaming import Pass
from dasknys._inputs.matrix import Matrix
from dasknys._planning import placement
from dasknys._results.approximation import NystromApproximation
from dasknys._running import launch
from dasknys._running.runner import Runner


def require_approximation(approx: Any, matrix: Matrix) -> None:
    if not isinstance(approx, NystromApproximation):
        raise TypeError(f"approx must be a result of nystrom(); got {type(approx).__name__}.")
    if approx.shape != matrix.shape:
        raise ValueError(
            f"A has shape {matrix.shape} and approx {approx.shape}. Pass the A it was made from."
        )


def relative_error(A: Any, approx: NystromApproximation, *, progress: bool | None = None) -> float:
    """‖A - approx‖ / ‖A‖ in the Frobenius norm, in one more pass over A.

    It costs more than `nystrom` did; `approx.error` estimates the same figure without A.
    """
    matrix = Matrix(A)
    require_approximation(approx, matrix)
    F, signs = approx._factors.F, approx._factors.signs

    def work(runner: Runner) -> list[tuple[float, float]]:
        source = matrix.open(runner)
        where = placement.in_place(source.jobs, range(len(signs)), len(runner.workers))
        graph = Graph()
        norms = residual.norms(Pass(graph, source), where, F.pieces(graph, runner), signs)
        return runner.run(graph, [], norms).fetched

    client = launch.find_client(F.client, matrix.futures)
    parts = launch.run(work, client, label="relative_error", progress=progress)
    difference, size = (math.hypot(*norms) for norms in zip(*parts, strict=True))
    if not math.isfinite(size):
        raise ValueError(checks.NOT_FINITE)
    return difference / size if size else math.inf if difference else 0.0

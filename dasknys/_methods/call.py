"""What the methods share: a clock, a client, a progress bar and a report."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from distributed import Client

from dasknys._blocks import gpus
from dasknys._graphs.graph import PHASES
from dasknys._inputs.matrices import matrix_of
from dasknys._inputs.matrix import Matrix, MatrixLike
from dasknys._planning.plan import Plan
from dasknys._results.report import Report
from dasknys._running import launch
from dasknys._running.runner import Runner

T = TypeVar("T")


class Call:
    """One call of a method on a matrix. Making it starts the clock, and checks A and the client."""

    def __init__(
        self,
        name: str,
        A: MatrixLike | Matrix,
        client: Client | None,
        progress: bool | None = False,
    ) -> None:
        self._started = time.perf_counter()
        self._name, self._progress = name, progress
        self.matrix = A if isinstance(A, Matrix) else matrix_of(A)
        self.client = launch.find_client(client, self.matrix.futures)

    def run(self, work: Callable[[Runner], T], ranks: int = 1) -> T:
        """`ranks` is how many to imitate if there is no client."""
        on_gpu = self.matrix.on_gpu
        with gpus.device_kept():
            gpus.use_device_of(self.matrix.like)
            return launch.run(
                work,
                self.client,
                ranks=ranks,
                label=self._name,
                progress=self._progress,
                on_gpu=on_gpu,
            )

    def report(self, plan: Plan, runner: Runner, *, is_transposed: bool = False) -> Report:
        """Of all that the runner has done so far, with A or with its transpose."""
        measured = runner.measurement
        received = tuple(nbytes // self.matrix.dtype.itemsize for nbytes in measured.received)
        seconds = {phase: max(rank[phase] for rank in measured.seconds) for phase in PHASES}
        seconds["total"] = time.perf_counter() - self._started
        report = Report(plan, received, seconds, len(measured.lost))
        if not measured.moves:
            return report
        words, grid = sum(move.words for move in measured.moves), measured.moves[-1].grid
        matrix = "A.T" if is_transposed else "A"
        remedy = f"dasknys.distribute({matrix}, {grid}){matrix[1:]}"
        return replace(report, moved=words, remedy=f"pass {remedy}, which moves it only once")

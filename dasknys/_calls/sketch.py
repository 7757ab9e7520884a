"""B = AΩ, and its result."""

import math
import os
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from dasknys import _hooks
from dasknys._blocks.omega import Omega
from dasknys._calls.arguments import checked_omega
from dasknys._calls.first_product import FirstProduct
from dasknys._calls.matrix import Matrix
from dasknys._calls.random_matrix import lazy_omega
from dasknys._calls.report import Report, measured
from dasknys._calls.stored import Stored, as_blocks
from dasknys._graphs import algorithms, checks
from dasknys._graphs.graph import Graph, Piece
from dasknys._planning import grids, planner
from dasknys._planning.boxes import Grid
from dasknys._running import session
from dasknys._running.runner import Runner


class Sketch:
    """The result of `sketch`. The workers hold B for as long as this object, or `B`, is alive."""

    def __init__(
        self, B: Stored, omega: Omega, report: Report, side: str, holders: frozenset[str]
    ) -> None:
        self._B, self._omega, self._report, self._side = B, omega, report, side
        # The identities of the workers that were left holding the result.
        self._holders = holders

    @property
    def B(self) -> da.Array:
        """AΩ, or ΩᵀA for `side="left"`."""
        return self._B.array().T if self._side == "left" else self._B.array()

    @property
    def omega(self) -> da.Array:
        """Ω, generated again from the seed whenever it is computed."""
        return lazy_omega(self._omega, (self._report.plan.shape[1], self.r), self._B.meta)

    @property
    def seed(self) -> int:
        return self._omega.seed

    @property
    def distribution(self) -> str:
        return self._omega.distribution

    @property
    def r(self) -> int:
        """The number of columns of Ω."""
        return self._report.plan.r

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._B.meta.dtype)

    @property
    def report(self) -> Report:
        """The words moved and the time taken, beside the plan and the lower bound."""
        alive = session.surviving_workers(self._B.client) if self._holders else None
        if alive is not None and (gone := self._holders - alive):
            self._holders -= gone
            self._report = replace(self._report, lost_workers=self._report.lost_workers + len(gone))
        return self._report

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr store that `load` opens. The workers write it, so they must see `path`.

        With `overwrite`, an earlier dasknys store there is replaced once the new one is complete.
        """
        _hooks.call("save", self, path, overwrite=overwrite)

    def _summary(self) -> tuple[str, dict[str, str]]:
        plan = self._report.plan
        n1, n2 = plan.shape[::-1] if self._side == "left" else plan.shape
        product = "ΩᵀA" if self._side == "left" else "AΩ"
        title = f"Sketch {product} of a {n1:,} x {n2:,} {self.dtype} matrix, r = {self.r:,}"
        rows = {
            "Ω": f"{self.distribution}, seed {self.seed}",
            "run": f"{plan.algorithm} on {plan.workers} worker(s)",
        }
        return title, rows | self._report._summary()[1]

    def __repr__(self) -> str:
        return str(_hooks.call("as_text", *self._summary()))

    def _repr_html_(self) -> str:
        return str(_hooks.call("as_html", *self._summary()))


def holders_of(pieces: Iterable[Piece], runner: Runner) -> frozenset[str]:
    if runner.client is None:
        return frozenset()
    owners = {runner.workers[piece.rank].identity for piece in pieces}
    return frozenset(owners - runner.measurement.lost)


def sketch(
    A: Any,
    r: int,
    *,
    seed: int | None = None,
    distribution: str = "auto",
    side: str = "right",
    grid: Grid | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Sketch:
    """Compute B = AΩ for a dense random Ω with r columns: the paper's Algorithm 1.

    It does the work now, and returns once B is in the workers' memory.

    Parameters
    ----------
    A : a real 2-D Dask, NumPy, CuPy or SciPy sparse array. A lazy one is read once.
    r : from 1 to the number of rows of Ω.
    seed, distribution : see `random_matrix`. Without a seed, one is drawn and recorded.
    side : "left" computes ΩᵀA, as the transpose of AᵀΩ; `grid` and the plan then describe Aᵀ.
    grid : (p1, p2, p3), which cut A's rows, A's columns and Ω's columns. Without it, each block
        of A is multiplied where it lies.
    client : by default the current `Client`; with none, this process's threads do the work.
    progress : whether to show a bar. By default long calls do, in a notebook or a terminal.
    """
    started = time.perf_counter()
    if side not in ("right", "left"):
        raise ValueError(f"side must be 'right' (AΩ) or 'left' (ΩᵀA); got {side!r}.")
    matrix = Matrix(A).transposed() if side == "left" else Matrix(A)
    r = planner.checked_r(r, matrix.shape[1])
    omega = checked_omega(seed, distribution, r)
    ranks = 1 if grid is None else math.prod(grids.checked_first(grid, None, matrix.shape, r))

    def work(runner: Runner) -> Sketch:
        workers = len(runner.workers)
        named = None if grid is None else grids.checked_first(grid, workers, matrix.shape, r)
        product = FirstProduct(matrix, runner, named, r)
        problem, where = product.problem(range(r)), product.place(range(r))
        plan = planner.sketch_plan(problem, where)
        product.require_fit(plan, problem)

        graph = Graph()
        B = product.build(graph, where, algorithms.generated(omega))
        outcome = runner.run(graph, as_blocks(graph, "B", B), checks.inspect(graph, B))
        stored = Stored.of(f"B-{graph.token}", B, outcome.kept, matrix.meta(), runner.client)
        checks.require_finite(outcome.fetched, matrix.dtype)

        plan, elapsed = replace(plan, tasks=outcome.tasks), time.perf_counter() - started
        report = measured(plan, runner.measurement, matrix.dtype.itemsize, elapsed)
        return Sketch(stored, omega, report, side, holders_of(B, runner))

    client = session.find_client(client, matrix.futures)
    return session.run(work, client, ranks=ranks, label="sketch", progress=progress)

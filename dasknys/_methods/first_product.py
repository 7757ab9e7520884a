"""Plan and build the product of a user's matrix with Ω, or with vectors, on one runner."""

from collections import Counter

from dasknys._blocks import arrays
from dasknys._inputs.matrix import Matrix
from dasknys._planning import placement
from dasknys._planning.boxes import Grid
from dasknys._planning.placement import Placement
from dasknys._planning.plan import Plan
from dasknys._planning.planner import Problem
from dasknys._running.memory import available_bytes, require_room
from dasknys._running.runner import Runner


class FirstProduct:
    def __init__(
        self,
        matrix: Matrix,
        runner: Runner,
        grid: Grid | None,
        r: int,
        *,
        as_points: bool = False,
        as_tiles: bool = False,
        sent_on: Grid | None = None,
    ) -> None:
        """The source of a kernel matrix is its points with `as_points`, and its entries with
        `as_tiles`. Otherwise only a linear kernel's is its points.

        An iteration names no `grid`, but the one that a matrix in this process is `sent_on`.
        """
        self._matrix, self._runner, self._grid = matrix, runner, grid
        self.available = available_bytes(runner, matrix.on_gpu)
        # Before reading A's graph, which for a hopeless job can itself take minutes.
        self._require(matrix.shape[0] * r * matrix.dtype.itemsize / len(runner.workers), r)
        self._factored = matrix.is_linear_kernel and grid is None and not as_tiles
        self.source = matrix.open(
            runner, grid or sent_on, factored=self._factored or as_points, iterated=bool(sent_on)
        )
        if not arrays.is_sparse(matrix.like):
            made = (job.boxes[0].size for job in self.source.jobs if job.transient)
            largest = max(made, default=0) * matrix.stored_dtype.itemsize
            require_room(largest, self.available, "A chunk of A", "Make A with smaller chunks.")

    def place(self, cols: range) -> Placement:
        shape, workers = self._matrix.shape, self._runner.workers
        if self._grid:
            return placement.on_a_grid(self.source.jobs, shape, cols, self._grid)
        if self._factored or arrays.is_sparse(self._matrix.like):
            # Their products are too cheap for a move to pay.
            return self.in_place(cols)
        threads = [worker.threads for worker in workers]
        return placement.cheapest(
            self.source.jobs, shape, cols, threads, self._matrix.dtype.itemsize
        )

    def problem(self, cols: range) -> Problem:
        stored: Counter[int] = Counter()
        for item in {item for job in self.source.jobs for item in job.inputs if item.holders}:
            stored[item.holders[0]] += item.words
        most, itemsize = max(stored.values(), default=0), self._matrix.dtype.itemsize
        workers = len(self._runner.workers)
        return Problem(self._matrix.shape, cols, workers, itemsize, most, self.available)

    def require_fit(self, plan: Plan, problem: Problem) -> None:
        """A itself does not count: it is there already, or can spill, or streams."""
        self._require(plan.memory - problem.stored * problem.itemsize, plan.r)

    def _require(self, needed: float, r: int) -> None:
        remedy = "Lower r, use more workers or more memory, or use float32."
        require_room(needed, self.available, f"Beside A, this job at r = {r:,}", remedy)

    def rows_in_place(self) -> Placement:
        """For one column, and with no use of a linear kernel's factors."""
        return placement.in_place(self.source.jobs, range(1), len(self._runner.workers))

    def in_place(self, cols: range) -> Placement:
        workers = len(self._runner.workers)
        place = placement.through_factor if self._factored else placement.in_place
        return place(self.source.jobs, cols, workers)

"""What is derived from B and C on the workers, each thing on first use: A ≈ F diag(signs) Fᵀ."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from dasknys._blocks import allowance, core
from dasknys._blocks.core import DOUBLE, Spectrum, Truncation
from dasknys._blocks.tall import gram as gram_of
from dasknys._blocks.tall import residual_sums, signed_norm, times
from dasknys._graphs import packed, tall
from dasknys._graphs.graph import OTHER, Graph, Node, Piece
from dasknys._graphs.packed import Round
from dasknys._planning.boxes import Box
from dasknys._results.held import HeldMatrix, as_blocks
from dasknys._running import launch
from dasknys._running.memory import available_bytes, require_room
from dasknys._running.runner import Runner

T = TypeVar("T")


@dataclass
class Factors:
    B: HeldMatrix
    rounds: Sequence[tuple[Round, HeldMatrix]]
    rule: Truncation = field(default_factory=Truncation)
    # Two threads may fill these at once; they then do the same work twice, and agree.
    known_spectrum: Spectrum | None = None
    known_error: float | None = None
    _core: HeldMatrix | None = None
    _F: HeldMatrix | None = None
    _eigenpairs: tuple[np.ndarray, HeldMatrix] | None = None

    def __post_init__(self) -> None:
        last_round, _ = self.rounds[-1]
        self.n = max(box.rows.stop for box in self.B.boxes)
        self.r = last_round.rows.stop
        self.dtype = np.dtype(self.B.meta.dtype)
        self._settings = self.n, float(np.finfo(self.dtype).eps), self.rule

    def C(self) -> da.Array:
        layer = {key: item for _, stored in self.rounds for key, item in stored.layer().items()}
        name = f"whole-{self.rounds[-1][1].name}"
        layout = [shape for shape, _ in self.rounds]
        layer[name, 0, 0] = Task((name, 0, 0), packed.unpack, layout, *map(TaskRef, layer))
        return da.Array(layer, name, ((self.r,), (self.r,)), meta=self.B.meta)

    @property
    def spectrum(self) -> Spectrum:
        if self.known_spectrum is None:
            self._run(self._core_node)
        assert self.known_spectrum is not None
        return self.known_spectrum

    @property
    def signs(self) -> np.ndarray:
        return core.signs_or_zero(self.spectrum)

    @property
    def F(self) -> HeldMatrix:
        """B V |Λ|^(-1/2). Forming it once is more accurate than applying C⁺ between B and Bᵀ."""

        def work(graph: Graph, runner: Runner) -> HeldMatrix:
            held = self._core_node(graph, runner)
            weights = graph.add("weights", held.owner, OTHER, operator.getitem, held, 0)
            B = tall.whole_rows(graph, self.B.pieces(graph, runner))
            nodes = tall.each(graph, "factor", B, times, weights, self.dtype)
            cols = range(len(self.signs))
            F = [Piece(Box(box.rows, cols), node) for (box, _), node in zip(B, nodes, strict=True)]
            outcome = runner.run(graph, as_blocks(graph, "F", F), [])
            return HeldMatrix.of(f"F-{graph.token}", F, outcome.kept, self.B.meta, runner.client)

        self._F = self._F or self._run(work)
        return self._F

    @property
    def error(self) -> float:
        if self.known_error is None:
            self.known_error = self._run(self._estimate)
        return self.known_error

    def eigenpairs(self, k: int) -> tuple[np.ndarray, HeldMatrix]:
        """At least the first k; more if they have been computed already."""

        def work(graph: Graph, runner: Runner) -> tuple[np.ndarray, HeldMatrix]:
            values, U = tall.eigenpairs(graph, F.pieces(graph, runner), self.signs, k, self.dtype)
            outcome = runner.run(graph, as_blocks(graph, "U", U), [values])
            stored = HeldMatrix.of(f"U-{graph.token}", U, outcome.kept, self.B.meta, runner.client)
            [w] = outcome.fetched
            return w if self.spectrum.indefinite else abs(w), stored

        found = self._eigenpairs
        if found is None or len(found[0]) < k:
            F = self.F
            found = self._eigenpairs = self._run(work)
        return found

    def preconditioner(self, mu: float) -> tuple[np.ndarray, HeldMatrix]:
        """The weights and the U of I + U diag(weights) Uᵀ, which preconditions A + mu I."""
        if self.spectrum.indefinite:
            raise ValueError(
                "A is indefinite, and conjugate gradients need A + mu I positive definite. Use "
                "approx.solve(b, mu), or scipy.sparse.linalg.minres."
            )
        rank = len(self.signs)
        values, U = self.eigenpairs(rank)
        smallest = values[rank - 1] + mu
        ratios = smallest / np.maximum(values + mu, smallest) if smallest else np.ones(len(values))
        # U is orthonormal only to rounding; a smaller ratio could make the operator indefinite.
        return np.maximum(ratios, 100 * np.finfo(self.dtype).eps) - 1, U

    def apply(self, U: HeldMatrix, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """U diag(weights) Uᵀ x, for columns on the host."""

        def work(graph: Graph, runner: Runner) -> np.ndarray:
            rows = tall.apply_low_rank(graph, U.pieces(graph, runner), weights.astype(x.dtype), x)
            return np.concatenate(runner.run(graph, [], rows).fetched)

        return self._run(work)

    def _run(self, work: Callable[[Graph, Runner], T]) -> T:
        return launch.run(lambda runner: work(Graph(), runner), self.B.client)

    def _C_node(self, graph: Graph, runner: Runner) -> Node:
        nodes = [piece.node for _, stored in self.rounds for piece in stored.pieces(graph, runner)]
        layout = [shape for shape, _ in self.rounds]
        return graph.add("C", nodes[0].owner, OTHER, packed.unpack, layout, *nodes)

    def _core_node(self, graph: Graph, runner: Runner) -> Node:
        if self._core is None:
            # C, its eigenvectors and LAPACK's workspace.
            needed, available = (
                4 * self.r**2 * DOUBLE.itemsize,
                available_bytes(runner, self.B.meta),
            )
            what = f"The core at r = {self.r:,}"
            require_room(needed, available, what, "Lower r, or give the workers more memory.")
            own = Graph()
            C = self._C_node(own, runner)
            node = own.add(
                "core", C.owner, OTHER, _on_all_threads, core.decompose, C, *self._settings
            )
            spectrum = own.add("spectrum", C.owner, OTHER, operator.getitem, node, 1)
            outcome = runner.run(own, [node], [spectrum])
            whole = [Piece(Box(range(self.r), range(self.r)), node)]
            [self.known_spectrum] = outcome.fetched
            self._core = HeldMatrix.of("core", whole, outcome.kept, None, runner.client)
        return self._core.pieces(graph, runner)[0].node

    def _estimate(self, graph: Graph, runner: Runner) -> float:
        F = self.F.pieces(graph, runner)
        held, C = self._core_node(graph, runner), self._C_node(graph, runner)
        arguments = core.residual_probes, C, held, *self._settings
        probes = graph.add("probes", held.owner, OTHER, _on_all_threads, *arguments)
        B = tall.whole_rows(graph, self.B.pieces(graph, runner))
        gram = tall.total(graph, tall.each(graph, "gram", F, gram_of))
        size = graph.add("norm", gram.owner, OTHER, signed_norm, gram, self.signs)
        sums = tall.each(graph, "residual", B, residual_sums, probes)
        approximation, *parts = runner.run(graph, [], [size, *sums]).fetched

        # All in units of ‖B‖², which cannot overflow.
        B_norm = math.hypot(*(norm for norm, _, _ in parts))
        if B_norm == 0:
            return 0.0
        residual, cross = (sum((part[0] / B_norm) ** 2 * part[k] for part in parts) for k in (1, 2))
        # ‖A‖² = ‖Ã‖² + 2<A, A - Ã> - ‖A - Ã‖² is far less noisy than ‖B‖² / r, unless the
        # residual is large and few columns have measured it.
        total = (approximation / B_norm) ** 2 + 2 * cross - residual
        if total <= 0 or (len(self.spectrum.signs) < self.r and residual > 0.01 * total):
            total = 1 / self.r
        return math.sqrt(residual / total)


def _on_all_threads(function: Callable[..., T], *args: Any) -> T:
    with allowance.all_threads():
        return function(*args)

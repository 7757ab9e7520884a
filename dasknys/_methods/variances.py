"""The variances of a matrix's columns, as `pca` measures them."""

from dataclasses import replace

import numpy as np

from dasknys._algorithms.components.column_stats import ColumnStats, Treatment
from dasknys._algorithms.gang.iteration import iterate
from dasknys._algorithms.gang.linear_maps import TiledMap
from dasknys._blocks import arrays
from dasknys._blocks.kinds.base import Scratch
from dasknys._graphs.graph import BRIEF, Graph
from dasknys._graphs.streaming import Pass
from dasknys._inputs.matrix import Matrix
from dasknys._planning import placement
from dasknys._running import launch
from dasknys._running.runner import Runner


def column_variances(X: Matrix) -> np.ndarray:
    """Divide by n, and not by n - 1. It takes one pass, too light to send X anywhere for."""

    if not X.is_dask and X.array.size < BRIEF:
        # To start a graph would take longer than the work.
        with arrays.quietly():
            return X.kind.measure(X.array.copy(), Scratch()).moments.squares / X.shape[0]

    def work(runner: Runner) -> np.ndarray:
        source, graph = replace(X.open(runner, iterated=True), weight=X.weight), Graph()
        where = placement.in_place(source.jobs, range(1), len(runner.workers))
        members = iterate(Pass(graph, source), where, "variances", _squares)
        return runner.run(graph, [], [graph.on_root(members)]).fetched[0]

    client = launch.find_client(None, X.futures) if X.is_dask else None
    return launch.run(work, client, on_gpu=X.on_gpu)[:, 0] / X.shape[0]


def _squares(A: TiledMap) -> np.ndarray | None:
    stats = ColumnStats(A, Treatment(scale="none", fills=False), transposed=False)
    A.tiles.observer = stats.add
    A.tiles.take_a_pass()
    return A.comm.gathered(stats.merged().squares[:, None], axis=1)

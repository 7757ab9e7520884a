"""Task graphs of any size, for counting and timing."""

import math

import numpy as np

from dasknys._blocks.omega import Omega
from dasknys._graphs import algorithms, checks
from dasknys._graphs.graph import Graph, Held, Step, ancestry
from dasknys._graphs.source import Location, Source
from dasknys._graphs.streaming import Pass
from dasknys._planning import placement, planner
from dasknys._planning.boxes import Box, on_grid, shares_of
from dasknys._planning.jobs import Job


def build(n, r, p, q):
    """The graph for an A that lies in p's layout, with no data behind it."""
    shares = shares_of(on_grid(Box(range(n), range(n)), p, 0, 1))
    data = {rank: Held(rank, rank) for _, rank in shares}
    source = Source((n, n), np.dtype(float), [Job((box,), (rank,)) for box, rank in shares], data)
    source = source.located({rank: Location((rank,), 8 * box.size) for box, rank in shares})
    where = placement.on_a_grid(source.jobs, (n, n), range(r), p)
    problem = planner.Problem((n, n), range(r), math.prod(p), 8, 0)
    layout = planner.nystrom_plan(problem, where, "auto", q)[1]
    graph, omega = Graph(), Omega(0, "rademacher")
    B = algorithms.algorithm_1(Pass(graph, source), where, algorithms.generated(omega))
    C, partial_sums = algorithms.algorithm_2(graph, B, layout, omega, source.dtype)
    nodes = ancestry(
        [*(piece.node for piece in C), *checks.inspect(graph, B, partial_sums, layout.triangle)]
    )
    return [node for node in nodes if isinstance(node, Step)]

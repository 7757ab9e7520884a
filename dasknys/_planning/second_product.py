"""The second product: where B goes, and where the sums of C meet."""

import math
from dataclasses import dataclass

from dasknys._planning import costs, triangle
from dasknys._planning.boxes import Box, Grid, Group, on_grid, shares_of
from dasknys._planning.costs import Cost
from dasknys._planning.placement import Placement
from dasknys._planning.triangle import Triangle


@dataclass(frozen=True)
class CoreLayout:
    """The second product. It yields Cᵀ = BᵀΩ, so that it is Algorithm 1 once more."""

    grid: Grid
    # The blocks of B on the second grid. None when each rank uses the rows that it has.
    B: list[Group] | None
    # The blocks of Cᵀ, or the packed triangle as a single column.
    C: list[Group]
    triangle: Triangle | None
    cost: Cost


def core_layout(n: int, cols: range, first: Placement, q: Grid) -> CoreLayout:
    sources = shares_of(first.B)
    B, cost = None, Cost()
    if q != first.grid or q[1:] != (1, 1):
        B = on_grid(Box(range(n), cols), q, 0, 2)
        cost = costs.redistribute(sources, B) + costs.all_gather(B)
    holders = {share.rank for share in sources}
    ranks = sorted(holders) if B is None else range(math.prod(q))
    half = Triangle(cols, triangle.STRIP) if q[1:] == (1, 1) else None
    if half:
        C = [Group(Box(range(half.size), range(1)), tuple(ranks))]
    else:
        C = on_grid(Box(cols, range(cols.stop)), q, 2, 1)
    checkers = holders | set(ranks)
    cost += Cost(tasks=len(ranks) + len(checkers)) + costs.reduce_scatter(C)
    return CoreLayout(q, B, C, half, cost)

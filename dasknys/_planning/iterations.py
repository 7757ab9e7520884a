"""The plan of chosen columns. Their rounds depend on A, so its words are an estimate."""

from dataclasses import replace

from dasknys._planning.boxes import shares_of
from dasknys._planning.placement import Placement
from dasknys._planning.plan import Plan
from dasknys._planning.planner import Problem, sketch_plan


def most_columns(problem: Problem, where: Placement) -> int:
    """How far `tol` can grow B and F, which are copied as they grow."""
    return int(min(problem.shape[0], problem.available / problem.itemsize / 5 / _tallest(where)))


def columns_plan(problem: Problem, where: Placement, how: str, features: int | None) -> Plan:
    """`where` is for one column. `features` is that of a kernel's points, if A is one."""
    r = len(problem.cols)
    # A pivot's point and its row of F go to all. The root hears the rows proposed, C and FᵀF.
    words = r * (3 * (features or r) + 3 * r) * (len(where.ranks) > 1)
    sums = 0 if features else 2 * r * where.cost.words
    memory = 2 * _tallest(where) * r + 4 * r * r * 8 // problem.itemsize
    return replace(
        sketch_plan(problem, where),
        algorithm="columns",
        words=words + sums,
        memory=(problem.stored + memory) * problem.itemsize,
        lower_bound=0.0,
        reason=f"The {how} columns are evaluated where their rows lie. The words are an estimate, "
        "and the messages are those of one pass.",
    )


def _tallest(where: Placement) -> int:
    rows: dict[int, int] = {}
    for box, rank in shares_of(where.B):
        rows[rank] = rows.get(rank, 0) + len(box.rows)
    return max(rows.values())

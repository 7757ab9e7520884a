"""Plans of the methods that iterate. Their rounds depend on A, so their words are estimates."""

from dataclasses import replace

from dasknys._planning.bounds import rounds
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
    return _estimated(
        problem,
        where,
        "columns",
        words=words + sums,
        memory=memory,
        reason=f"The {how} columns are evaluated where their rows lie.",
    )


def krylov_width(k: int, shape: tuple[int, int]) -> int:
    """The columns of a block. Beyond k they widen the gap that sets the rate of convergence."""
    width = k + max(10, 3 * k // 10)
    return min(shape) if min(shape) <= 2 * width else width


def krylov_capacity(problem: Problem, where: Placement, symmetric: bool) -> int:
    """The most columns in a basis: eight blocks, or as few as four if memory is short."""
    width = len(problem.cols)
    rows, scratch = _krylov_needs(problem, where, symmetric)
    fitting = (problem.available / 2 - scratch) / (12 * rows)
    return int(max(4 * width, min(max(8 * width, 240), fitting)))


def krylov_plan(
    problem: Problem, where: Placement, symmetric: bool, capacity: int, passes: int
) -> Plan:
    (_, n), width, ranks = problem.shape, len(problem.cols), len(where.ranks)
    rows, scratch = _krylov_needs(problem, where, symmetric)
    capacity = min(capacity, n + width)
    # A restart holds half a basis more. The first member has the small matrices, and LAPACK's room.
    memory = 12 * rows * capacity + 64 * capacity**2 + scratch
    # A block goes round, its sums meet, and its coordinates are summed twice.
    columns = min(capacity, width * (passes + 1) // (1 if symmetric else 2)) // 2
    sums = (2 * columns + 3 * width) * width * rounds(ranks) * 8 // problem.itemsize
    words = n * width * (ranks - 1) // ranks + where.cost.words + sums
    return _estimated(
        problem,
        where,
        "krylov",
        words=passes * words,
        memory=memory // problem.itemsize,
        reason=f"A stays where it is, for {passes} passes with {width} columns each.",
    )


def _krylov_needs(problem: Problem, where: Placement, symmetric: bool) -> tuple[int, int]:
    """The rows of the bases on one member, and the bytes that a pass needs beside them."""
    n, width = problem.shape[1], len(problem.cols)
    rows = _tallest(where) + (0 if symmetric else -(-n // len(where.ranks)))
    summed = max(where.cost.held.values(), default=0)
    return rows, (2 * n * width + summed) * problem.itemsize + 5 * rows * width * 8


def _tallest(where: Placement) -> int:
    rows: dict[int, int] = {}
    for box, rank in shares_of(where.B):
        rows[rank] = rows.get(rank, 0) + len(box.rows)
    return max(rows.values())


def _estimated(
    problem: Problem, where: Placement, algorithm: str, *, words: int, memory: int, reason: str
) -> Plan:
    return replace(
        sketch_plan(problem, where),
        algorithm=algorithm,
        words=words,
        memory=(problem.stored + memory) * problem.itemsize,
        lower_bound=0.0,
        reason=f"{reason} The words are an estimate, and the messages are those of one pass.",
    )

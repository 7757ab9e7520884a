"""The SVD of a tall A from its short side: find V from AᵀA, and then U = A V / s in one last pass.

AᵀA has squared the condition number, so a value s carries an error near eps (s₁ / s)². The values
found, and then the true residuals, show whether that mattered. If it did, the vectors are the
start of a safer route: the same in float64, and after that Golub-Kahan, which squares nothing.
"""

import numpy as np

from dasknys._algorithms import checks
from dasknys._algorithms.decompositions import golub_kahan, gram, long_side, one_sided
from dasknys._algorithms.decompositions.settings import Decomposed, Settings
from dasknys._algorithms.decompositions.whole_rows import OutOfRangeError, WholeRows
from dasknys._algorithms.gang.linear_maps import TiledMap
from dasknys._blocks.arrays import DOUBLE, Block

# The fewest in which another route can give a measured answer.
PASSES_TO_GO_ON = 3


def triplets(A: TiledMap, settings: Settings) -> Decomposed:
    rows, solver = WholeRows(A, settings.centring, settings.standardised), settings.solver
    find = gram.right_vectors if solver.name == "gram" else one_sided.right_vectors
    dtypes = [np.dtype(np.float32)] * (solver.starts_in_float32 and rows.unit == 1) + [DOUBLE]
    start: Block = None
    taken: list[tuple[str, str]] = []

    def can_go_on(dtype: np.dtype) -> bool:
        has_passes = rows.passes + PASSES_TO_GO_ON <= settings.goal.passes
        return has_passes and (dtype != DOUBLE or solver.long_capacity > 0)

    for dtype in dtypes:
        taken.append((solver.name, dtype.name))
        try:
            found = find(rows, settings, dtype, start)
        except OutOfRangeError:
            if can_go_on(dtype):
                continue
            raise checks.not_finite() from None
        if settings.goal.fraction and solver.name == "gram":
            settings = settings.cut_to(found.V.shape[1])
        if found.is_promising(settings.goal) or not can_go_on(dtype):
            result = long_side.complete(rows, settings, found, dtype)
            if result.reached.exhausted or not can_go_on(dtype):
                return result._replace(taken=taken)
            del result
        start = found.start(A, settings.goal)
    result = golub_kahan.triplets(A, settings, start, rows.passes)
    return result._replace(taken=taken + result.taken)

"""Once a call has found A at fault, look for the entry or the triangle that is to blame.

A pass learns only that some product is not finite, or that two of them disagree. To say more takes
one more pass, which only a call that fails has to pay for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.kinds.table import kind_of
from dasknys._collectives.tiles import Tile, part
from dasknys._errors import EntryError
from dasknys._graphs.graph import FIRST, Graph
from dasknys._graphs.local import Batches
from dasknys._graphs.streaming import Fold, Pass
from dasknys._inputs.axes import from_zero
from dasknys._inputs.matrix import Matrix
from dasknys._planning import placement
from dasknys._running import launch
from dasknys._running.runner import Runner

# For each of an `EntryError`'s faults: given values and their rows and columns, those that have it.
_FAULTS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], Any]] = {
    "not finite": lambda values, rows, cols: ~np.isfinite(values),
    "negative": lambda values, rows, cols: values < 0,
    "on the diagonal": lambda values, rows, cols: (values != 0) & (rows == cols),
    "no allele count": lambda values, rows, cols: (values < 0) | (values > 2),
    "asymmetric": lambda values, rows, cols: np.zeros(values.shape, bool),
}


class _Found(NamedTuple):
    # The row, the column and the value of the first entry that has the fault.
    first: tuple[int, int, float] | None = None
    # Whether there is an entry but zero or NaN above the diagonal, and below it.
    has_upper: bool = False
    has_lower: bool = False

    def joined(self, other: "_Found") -> "_Found":
        first = min(filter(None, [self.first, other.first]), default=None)
        return _Found(first, self.has_upper or other.has_upper, self.has_lower or other.has_lower)


def explained(error: EntryError, A: Matrix, client: Any, *, symmetric: bool = False) -> ValueError:
    """Return the error for the user. With `symmetric`, A has to be so."""
    if error.fault is None:
        sides = zip((A.rows, A.columns), error.place, strict=False)
        return ValueError(str(error).replace("(from 0)", from_zero(*sides)))
    if A.is_costly_to_read:
        return ValueError(str(error))
    found = _looked_for(error.fault, A, client)
    if symmetric and (problem := _triangle(found, A)):
        return problem
    if found.first is None:
        return ValueError(str(error))
    row, col, value = found.first
    place = f"{error} The first is {value:g}, in row {row:,}, column {col:,} (from 0)."
    return explained(EntryError(place, place=(row, col)), A, client)


def require_both_triangles(A: Matrix, client: Any) -> None:
    if not A.is_costly_to_read and (problem := _triangle(_looked_for("asymmetric", A, client), A)):
        raise problem


def _triangle(found: _Found, A: Matrix) -> ValueError | None:
    if found.has_upper == found.has_lower:
        return None
    side = "upper" if found.has_upper else "lower"
    return ValueError(
        f"{A.name} is not symmetric: it has only its {side} triangle, with zeros or NaN in the "
        f"other. Mirror it, with dasknys.symmetric({A.name}, {side!r})."
    )


def _looked_for(fault: str, A: Matrix, client: Any) -> _Found:
    def work(runner: Runner) -> list[_Found]:
        source, graph = A.open(runner), Graph()
        where = placement.in_place(source.jobs, range(1), len(runner.workers))
        folds = dict.fromkeys(where.work, Fold(_look, (fault,)))
        steps = Pass(graph, source).fold("look", FIRST, where.work, folds)
        return runner.run(graph, [], list(steps.values())).fetched

    found = _Found()
    for own in launch.run(work, client if A.is_dask else None, on_gpu=A.on_gpu):
        found = found.joined(own)
    return found


def _look(found: _Found | None, batches: Batches, fault: str) -> _Found:
    found = found or _Found()
    for tiles in batches:
        for tile in tiles:
            for index in kind_of(tile.block).slabs(tile.block, ()):
                found = found.joined(_in_slab(part(tile, index), fault))
    return found


def _in_slab(slab: Tile, fault: str) -> _Found:
    rows, cols, values = kind_of(slab.block).nonzeros(slab.block)
    rows, cols = rows + slab.box.rows.start, cols + slab.box.cols.start
    with arrays.quietly():
        bad, are_numbers = np.flatnonzero(_FAULTS[fault](values, rows, cols)), values == values
    first = None
    if len(bad):
        k = bad[np.lexsort([cols[bad], rows[bad]])[0]]
        first = int(rows[k]), int(cols[k]), float(values[k])
    sides = (bool((are_numbers & side).any()) for side in (rows < cols, rows > cols))
    return _Found(first, *sides)

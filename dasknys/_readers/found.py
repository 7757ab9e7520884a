"""What a reader gives back, and the choice among the matrices of one file."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dasknys._display.views import some


@dataclass
class Found:
    # A NumPy, sparse or Dask array.
    matrix: Any
    labels: Sequence[str] | None = None
    # What was taken for what. Guesses are those of the notes that draw a warning.
    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)


class Candidate(NamedTuple):
    shape: tuple[int, ...]
    open: Callable[[], Found]
    # Whether it is the file's main matrix by the format's own rules.
    is_main: bool = False


Candidates = dict[str, Candidate]


def choose(candidates: Candidates, key: str | None, shape: tuple[int, int] | None) -> Candidate:
    """With a square `shape`, a condensed vector of distances counts as a matrix."""

    def listed(names: Collection[str]) -> str:
        sizes = {name: " x ".join(map(str, candidates[name].shape)) for name in sorted(names)}
        return some([f"{name!r} ({size})" if name else size for name, size in sizes.items()], 30)

    def is_matrix(size: tuple[int, ...]) -> bool:
        condensed = shape is not None and condensed_side(size) == shape[0]
        return condensed or (len(size) == 2 and all(size))

    matrices = [name for name, found in candidates.items() if is_matrix(found.shape)]
    spellings = [] if key is None else [key, key.strip("/"), key.strip("/").replace("/", ".")]
    if named := [name for name in spellings if name in matrices]:
        return candidates[named[0]]
    for name in spellings if matrices else candidates:
        if name in candidates and (side := condensed_side(candidates[name].shape)):
            raise ValueError(f"it holds a vector, not a matrix. {condensed_advice(side)}")
    if not matrices:
        found = f" It holds: {listed(candidates)}." if candidates else ""
        raise ValueError(
            f"it holds no 2-D array of numbers (pickled objects are never loaded).{found}"
        )
    if key is not None:
        raise ValueError(f"it has no matrix {key!r}. It holds: {listed(matrices)}. Correct key=.")
    if main := [found for found in candidates.values() if found.is_main]:
        if not is_matrix(main[0].shape):
            raise ValueError(f"its main matrix is absent. Pick with key= from {listed(matrices)}.")
        return main[0]
    # MATLAB stores scalars and vectors as matrices too, and NetCDF the bounds of its axes.
    proper = [
        name
        for name in matrices
        if min(candidates[name].shape) > 1 and not name.endswith(("_bnds", "_bounds"))
    ]
    if len(proper or matrices) > 1:
        raise ValueError(
            f"it holds several matrices: {listed(proper or matrices)}. Pick one with key=."
        )
    return candidates[(proper or matrices)[0]]


def condensed_side(shape: Sequence[int]) -> int | None:
    """The n for which a vector has n (n - 1) / 2 entries."""
    length = int(math.prod(shape))
    side = (1 + math.isqrt(1 + 8 * max(0, length))) // 2
    is_vector = len(shape) in (1, 2) and length == max(shape)
    return side if is_vector and side > 2 and side * (side - 1) == 2 * length else None


def condensed_advice(side: int) -> str:
    return f"If it is a condensed vector of distances, as from pdist, pass shape=({side}, {side})."


def picked(columns: Sequence[str | int], names: Sequence[str], width: int) -> list[int]:
    """The positions of the columns that `columns=` names."""
    positions = []
    for column in columns:
        if isinstance(column, int) and -width <= column < width:
            positions.append(column % width)
        elif isinstance(column, str) and list(names).count(column) == 1:
            positions.append(names.index(column))
        else:
            known = f"names from {some(list(map(repr, names)), 30)}, or " if names else ""
            raise ValueError(
                f"it has {'more than one' if column in names else 'no'} column {column!r}. "
                f"columns= takes {known}positions from 0 to {width - 1}."
            )
    return positions


def as_labels(values: Any) -> list[str]:
    items = np.asarray(values).tolist()
    return [
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in items
    ]

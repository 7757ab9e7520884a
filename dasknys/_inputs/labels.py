"""Labels of rows. Rows are paired by position, so where both sides have labels they must agree."""

import itertools
import math
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, TypeAlias

from dasknys._display.views import some
from dasknys._errors import warn

Labels: TypeAlias = Sequence[Hashable] | None


class Coordinates(Sequence[Hashable]):
    """Labels that are made on demand. Those of several axes are crossed, as tuples in C's order.

    They come along with a matrix unasked, from a file or a container. So where they disagree with
    others, that is a warning and not an error.
    """

    def __init__(self, axes: Sequence[Any]) -> None:
        self._axes = axes

    def __len__(self) -> int:
        return math.prod(map(len, self._axes))

    def __iter__(self) -> Iterator[Hashable]:
        return itertools.product(*self._axes) if len(self._axes) > 1 else iter(self._axes[0])

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        if isinstance(place, range):
            return [self[k] for k in place]
        values: list[Hashable] = []
        for axis in reversed(self._axes):
            place, own = divmod(place, len(axis))
            values.insert(0, next(iter(axis[own : own + 1])))
        return tuple(values) if len(values) > 1 else values[0]


def is_from(x: object, library: str) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(x).__mro__)


def of(x: Any, axis: str = "index") -> Labels:
    """None for anything but pandas' and xarray's. A DataArray's columns are all its later axes."""
    if is_from(x, "xarray") and hasattr(x, "get_index"):
        dims = x.dims[:1] if axis == "index" else x.dims[1:]
        is_labelled = any(dim in x.indexes for dim in dims)
        return Coordinates([x.get_index(dim) for dim in dims]) if is_labelled else None
    return tuple(getattr(x, axis)) if is_from(x, "pandas") and hasattr(x, axis) else None


def require_same(name: str, labels: Labels, expected: Labels, whose: str = "A's rows") -> None:
    if labels is None or expected is None:
        return
    ours, theirs = _as_text(labels), _as_text(expected)
    if ours == theirs:
        return
    if set(ours) == set(theirs):
        _object(
            f"{name} has the labels of {whose} in another order. Align it first, with .loc or "
            ".reindex, or pass .to_numpy() to pair them by position.",
            labels,
            expected,
        )
    elif not only_counts(labels) and not only_counts(expected):
        one, other = next(pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1])
        _object(
            f"{name} has other labels than {whose}, such as {one!r} beside {other!r}. "
            "Correct them, or pass .to_numpy() to pair them by position.",
            labels,
            expected,
        )


def matched(name: str, labels: Labels, expected: Labels) -> list[int] | None:
    """Where each of X's columns is among these. None if they are to be paired by position."""
    if labels is None or expected is None:
        return None
    ours, theirs = _as_text(labels), _as_text(expected)
    places = {label: k for k, label in enumerate(ours)}
    if ours == theirs:
        return None
    if len(places) == len(ours) == len(theirs) and places.keys() == set(theirs):
        return [places[label] for label in theirs]
    if only_counts(labels) or only_counts(expected):
        return None
    known = set(theirs)
    lacking = [repr(label) for label in theirs if label not in places]
    extra = [repr(label) for label in ours if label not in known]
    faults = [f"lacks {some(lacking)}"] * bool(lacking) + [f"has {some(extra)}"] * bool(extra)
    raise ValueError(
        f"{name} has other columns than X: it {' and '.join(faults) or 'repeats a name'}. Give it "
        "X's columns, or pass a bare array to pair them by position."
    )


def require_same_order(columns: Labels, rows: Labels) -> None:
    """Of a square table. Its columns may be named in another way altogether."""
    if columns is not None and rows is not None:
        across, down = _as_text(columns), _as_text(rows)
        if across != down and set(across) == set(down):
            problem = "A's columns are in another order than its rows. Pass A.loc[:, A.index]."
            _object(problem, columns, rows)


def only_counts(labels: Sequence[Hashable]) -> bool:
    """What pandas gives to rows that have no labels."""
    return _as_text(labels) == _as_text(range(len(labels)))


def _object(problem: str, *sides: Labels) -> None:
    if not any(isinstance(side, Coordinates) for side in sides):
        raise ValueError(problem)
    warn(f"{problem} This call pairs them by position.")


def _as_text(labels: Sequence[Hashable]) -> list[str]:
    """A file, or a store, has only text; and an accent may be written in two ways."""
    return [unicodedata.normalize("NFC", str(label)) for label in labels]

"""Labels of rows. Rows are paired by position, so where both sides have labels they must agree."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

from dasknys._display.views import some

Labels: TypeAlias = Sequence[Hashable] | None


def of(x: object, axis: str = "index") -> Labels:
    """None for anything but a DataFrame or a Series. pandas itself is not needed."""
    is_pandas = any(kind.__module__.partition(".")[0] == "pandas" for kind in type(x).__mro__)
    return tuple(getattr(x, axis)) if is_pandas and hasattr(x, axis) else None


def require_same(name: str, labels: Labels, expected: Labels, whose: str = "A's rows") -> None:
    if labels is None or expected is None:
        return
    ours, theirs = _as_text(labels), _as_text(expected)
    if ours == theirs:
        return
    if set(ours) == set(theirs):
        raise ValueError(
            f"{name} has the labels of {whose} in another order. Align it first, with .loc or "
            ".reindex, or pass .to_numpy() to pair them by position."
        )
    if not only_counts(labels) and not only_counts(expected):
        one, other = next(pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1])
        raise ValueError(
            f"{name} has other labels than {whose}, such as {one!r} beside {other!r}. "
            "Correct them, or pass .to_numpy() to pair them by position."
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
            raise ValueError(
                "A's columns are in another order than its rows. Pass A.loc[:, A.index]."
            )


def only_counts(labels: Sequence[Hashable]) -> bool:
    """What pandas gives to rows that have no labels."""
    return _as_text(labels) == _as_text(range(len(labels)))


def _as_text(labels: Sequence[Hashable]) -> list[str]:
    """A file, or a store, has only text."""
    return list(map(str, labels))

"""pandas labels. Rows are paired by position, so where both sides have labels they must agree."""

from typing import Any, TypeAlias

# A pandas Index. pandas is not imported, since only those who pass its objects need it.
Labels: TypeAlias = Any


def of(x: object, axis: str = "index") -> Labels:
    """None for anything but a DataFrame or a Series."""
    is_pandas = any(kind.__module__.partition(".")[0] == "pandas" for kind in type(x).__mro__)
    return getattr(x, axis, None) if is_pandas else None


def require_same(name: str, labels: Labels, expected: Labels) -> None:
    if labels is None or expected is None or labels.equals(expected):
        return
    if set(labels) == set(expected):
        raise ValueError(
            f"{name} has the labels of A's rows in another order. Align it first, as with "
            ".loc[A.index], or pass .to_numpy() to pair the rows by position."
        )
    if not _only_counts(labels) and not _only_counts(expected):
        ours, theirs = next(
            pair for pair in zip(labels, expected, strict=True) if pair[0] != pair[1]
        )
        raise ValueError(
            f"{name} has other labels than A's rows, such as {ours!r} beside {theirs!r}. "
            "Correct them, or pass .to_numpy() to pair the rows by position."
        )


def require_same_order(columns: Labels, rows: Labels) -> None:
    """Of a square table. Its columns may be named in another way altogether."""
    if columns is not None and not columns.equals(rows) and set(columns) == set(rows):
        raise ValueError("A's columns are in another order than its rows. Pass A.loc[:, A.index].")


def _only_counts(labels: Labels) -> bool:
    """What pandas gives to rows that have no labels."""
    return list(labels) == list(range(len(labels)))

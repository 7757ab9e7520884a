"""Whether a table's first row of numbers is its header."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dasknys._readers.text.cells import approximate, is_missing, is_mostly, is_text
from dasknys._readers.text.names import are_identifiers, counts_up, names_labels, same_labels
from dasknys._readers.text.sheet import Row


@dataclass(frozen=True)
class Evidence:
    # The first few rows with numbers, and the first cells of them all.
    rows: Sequence[Row]
    firsts: Sequence[str]
    width: int
    delimiter: str

    @cached_property
    def cells(self) -> list[str]:
        """Some that are values whatever the layout."""
        return [cell for row in self.rows[1:] for cell in row.cells[1:50]]

    @cached_property
    def fractions(self) -> float:
        """The share of the values that are written unlike whole-number labels."""
        return sum(not cell.lstrip("+-").isdigit() for cell in self.cells) / max(1, len(self.cells))

    @property
    def is_fractional(self) -> bool:
        return self.fractions > 0.5

    @cached_property
    def largest(self) -> float:
        return float(abs(approximate(self.cells)).max(initial=0))


def ambiguous(what: str, option: str) -> ValueError:
    return ValueError(
        f"{what} could be labels or data. Pass {option}=True if they are labels, "
        f"and {option}=False if not."
    )


def is_one(table: Evidence, index: bool | None) -> bool:
    if len(table.rows) < 2:
        return False
    (row, below), labels = table.rows[:2], table.firsts[1:]
    cells = row.cells
    if row.text.rstrip(table.delimiter + " ").endswith('"') and '"' not in below.text[-2:]:
        return True
    if len(cells) == table.width - 1:
        # No corner cell, or else a ragged row.
        numbered = counts_up(cells) and (counts_up(labels) or all(map(is_text, labels[:500])))
        return _mirrors(table, cells, marked=True) or (numbered and len(cells) > 1)
    corner, names = cells[0], cells[1:]
    if len(cells) != table.width or not names:
        return False
    marked = not corner or names_labels(corner)
    if (marked or is_text(corner)) and _mirrors(table, names, marked):
        return True
    if not corner:
        return _has_an_empty_corner(table, names)
    if is_missing(corner):
        return False
    if is_text(corner) and marked and are_identifiers(names):
        return True

    names = names if index or is_text(corner) else cells
    square = len(labels) == len(names)
    if len(names) >= 3 and counts_up(names):
        if table.fractions and square:
            return True
        doubtful = table.is_fractional or square
    else:
        doubtful = len(names) >= 3 and table.is_fractional and square and are_identifiers(names)
    if doubtful or _is_an_axis(table, names):
        raise ambiguous(f"the numbers on line {row.line}", "header")
    return False


def _has_an_empty_corner(table: Evidence, names: Sequence[str]) -> bool:
    labels = table.firsts[1:]
    if all(map(is_text, labels[:500])) or counts_up(names) or counts_up(labels):
        return True
    if are_identifiers(names) and are_identifiers(labels) and table.is_fractional:
        return True
    raise ValueError(
        f"line {table.rows[0].line}, column 1 is empty: it could be the corner above row labels, "
        "or a missing value. Pass header=True and index=True if it is a corner."
    )


def _mirrors(table: Evidence, names: Sequence[str], marked: bool) -> bool:
    """Whether these numbers label both the columns and the rows.

    That they match is not enough: so do the first row and column of a symmetric matrix with a
    damaged corner. They must also be unlike the values. `marked`: the corner is a usual one.
    """
    labels = table.firsts[1:]
    if not same_labels(names, labels):
        return False
    if counts_up(labels) or (table.fractions > 0 and are_identifiers(names)):
        return True
    values = approximate(labels)
    ordered = len(values) > 2 and bool(np.all(np.diff(values) > 0))
    apart = len(values) > 0 and np.median(values) > 2 * table.largest
    return len(values) < len(names) or (marked and (ordered or bool(apart)))


def _is_an_axis(table: Evidence, names: Sequence[str]) -> bool:
    """Such as years, wavelengths, doses or pandas' 0, 1, 2: in order, and unlike the rows below."""
    values, others = approximate(names), table.rows[1:]
    if len(values) < len(names) or len(values) < 2 or len(others) < 2 or not _is_ordered(values):
        return False
    column = [row.cells[-len(names) :][0] for row in table.rows]
    if len(table.firsts) == len(names) and column == list(names[: len(column)]):
        return False  # the first row and column of a symmetric matrix
    whole, even = all(name.isdigit() for name in names), _is_even(values)
    if whole and table.fractions > 0.9 and (len(names) > 2 or names == ["0", "1"]):
        return True
    below = [approximate(row.cells[-len(names) :][:50]) for row in others]
    if whole and values.min() >= 1800 and values.max() <= 2100 and len(set(values)) > 1:
        return not is_mostly(lambda row: np.all((row >= 1800) & (row <= 2100)), below)
    if is_mostly(_is_even if even else _is_ordered, below) or len(names) < 3:
        return False
    apart = values.min() > 2 * table.largest
    from_zero = counts_up(names) and names[0] == "0" and table.largest > values.max()
    return bool(apart or from_zero or (even and len(names) >= 6))


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and bool(np.allclose(steps, steps[0], rtol=0.01, atol=0))

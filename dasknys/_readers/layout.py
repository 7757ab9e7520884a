"""Find the matrix in a text table, among its titles, comments and labels.

The rule throughout: a row or a column is dropped only on evidence that it holds labels. When the
evidence points both ways, the error says which option settles it.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dasknys._readers.cells import (
    WHITESPACE,
    Row,
    approximate,
    find_decimal,
    is_missing,
    is_number,
    is_text,
    numbers,
    split_rows,
)

_NAME_OF_LABELS = re.compile(r"#?(.*[\W_])?(id|index|name|sample|row)s?|unnamed: 0", re.I)


def parse_table(
    text: str,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
    skip_rows: int = 0,
) -> np.ndarray:
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter is one character, ' ' for any spaces; got {delimiter!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    everything = split_rows(text, delimiter, skip_rows)
    table = _Table.find(everything)
    names, body = table.split_header(header, index)
    if not body:
        raise ValueError("it holds no rows of numbers.")
    first = int(table.has_index(names, body) if index is None else index)
    decimal = decimal or find_decimal(body, first)
    matrix = np.empty((len(body), table.width - first))
    for k, row in enumerate(body):
        cells = row.cells
        if len(cells) != table.width:
            hint = " If it holds column labels, pass header=True." if k == 0 else ""
            raise ValueError(
                f"line {row.line} has {len(cells)} cells where the other rows have {table.width}: "
                f"column {min(len(cells), table.width) + 1} is "
                f"{'missing' if len(cells) < table.width else 'extra'}. Correct the row.{hint}"
            )
        matrix[k] = numbers(row, cells, first, decimal)
    if first and len(body) > 2 and re.fullmatch(r"(grand )?total|sum", body[-1].cells[0], re.I):
        _require_no_total(matrix, body[-1])
    return matrix


def _require_no_total(matrix: np.ndarray, last: Row) -> None:
    if np.allclose(matrix[:-1].sum(axis=0), matrix[-1], rtol=1e-3):
        raise ValueError(f"line {last.line} is the sum of the rows above it. Remove that line.")


def _ambiguous(what: str, option: str) -> ValueError:
    return ValueError(
        f"{what} could be labels or data. Pass {option}=True if they are labels, "
        f"and {option}=False if not."
    )


def _counts_up(cells: Sequence[str]) -> bool:
    """0, 1, 2, ... or 1, 2, 3, ..., as pandas and R number rows and columns."""
    return any(list(cells) == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _are_identifiers(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cell.isdigit() or is_text(cell) for cell in cells)


def _same_labels(names: Sequence[str], labels: Sequence[str]) -> bool:
    # R puts an X before a name that starts with a digit.
    stripped = [name.removeprefix("X") for name in names]
    return len(set(labels)) == len(labels) > 1 and list(labels) in (list(names), stripped)


def _looks_like_data(cells: Sequence[str]) -> bool:
    values = cells[1:] or cells
    return bool(values) and not any(map(is_text, values))


@dataclass
class _Table:
    # Rows of text above the numbers, and the rest, which may begin with numeric labels.
    preamble: list[Row]
    rows: list[Row]
    width: int

    @classmethod
    def find(cls, everything: Sequence[Row]) -> "_Table":
        plain = [row for row in everything if not row.is_comment]
        widths = Counter(len(cells) for row in plain if any(map(is_number, cells := row.cells)))
        if not widths:
            raise ValueError("it holds no rows of numbers. Check delimiter= and format=.")
        width = max(widths, key=lambda count: (widths[count], count))
        labelled = is_text(plain[-1].cells[0])

        def is_content(row: Row) -> bool:
            """In a table with labels, "#3,0.5,0.1" is a row and not a comment."""
            if not row.is_comment:
                return True
            return labelled and len(row.cells) == width > 1 and _looks_like_data(row.cells)

        rows = list(filter(is_content, everything))
        start = next(
            (
                k
                for k, row in enumerate(rows)
                if len(row.cells) >= width - 1 and _looks_like_data(row.cells)
            ),
            len(rows) - 1,
        )
        # A title such as "Survey, 2024" looks like a short row, until a header follows it.
        for k, row in enumerate(rows[start : start + 5], start):
            cells = row.cells
            if len(cells) >= width and _looks_like_data(cells):
                break
            if len(cells) >= max(2, width - 1) and all(map(is_text, cells[1:])):
                start = k + 1
        if start == len(rows):
            raise ValueError("it holds no rows of numbers.")
        above = [row for row in everything if row.line < rows[start].line]
        return cls(above, rows[start:], width)

    @cached_property
    def _labels(self) -> list[str]:
        return [row.cells[0] for row in self.rows]

    @cached_property
    def _fractions(self) -> float:
        """The share of the values that are written unlike whole-number labels."""
        sample = [cell for row in self.rows[1:20] for cell in row.cells[1:50]]
        return sum(not cell.lstrip("+-").isdigit() for cell in sample) / max(1, len(sample))

    @property
    def _fractional(self) -> bool:
        return self._fractions > 0.5

    def split_header(self, header: bool | None, index: bool | None) -> tuple[list[str], list[Row]]:
        """The column labels, if there are any, and the rows of the matrix."""
        names: list[str] = []
        for row in reversed(self.preamble):
            cells = row.cells
            fits = len(cells) == self.width or len(cells) == self.width - 1 > 1
            if row.is_comment:
                # QIIME starts its header with "#OTU ID".
                if not names and len(cells) == self.width and _same_labels(cells[1:], self._labels):
                    names = cells
                continue
            if not names and self._is_damaged_row(cells, fits) and not (header and fits):
                raise self._damaged(row)
            if row is self.preamble[-1] and self._names_empty_columns(cells):
                raise ValueError(
                    f"line {self.rows[0].line}, column {self.width + 1} is empty, though line "
                    f"{row.line} names that column. Fill it in, or remove it."
                )
            if fits and not names:
                names = cells
                if header is False and len(cells) == self.width and any(map(is_number, cells)):
                    raise self._damaged(row)
        if header is None:
            header = not names and len(self.rows) > 1 and self._numeric_header(index)
        if header and not names:
            return self.rows[0].cells, self.rows[1:]
        return names, self.rows

    def _names_empty_columns(self, cells: Sequence[str]) -> bool:
        first = self.rows[0]
        padded = first.delimiter != WHITESPACE and first.text.count(first.delimiter) >= self.width
        return padded and len(cells) > self.width

    def _is_damaged_row(self, cells: Sequence[str], fits: bool) -> bool:
        """Whether a row above the matrix may be its first row, with a bad cell or too few."""
        if fits and (_same_labels(cells[-len(self.rows) :], self._labels) or not cells[0]):
            return False
        if fits and 2 * sum(map(is_number, cells[1:])) < len(cells) - 1 and is_text(cells[0]):
            return False
        if fits:
            return any(map(is_number, cells))
        if is_number(cells[0]):
            return 2 * sum(map(is_number, cells)) > len(cells)
        return len(cells) > 1 and is_text(self._labels[-1]) and _looks_like_data(cells)

    def _damaged(self, row: Row) -> ValueError:
        cells = row.cells
        first = int(is_text(self._labels[-1]))
        bad = next((k for k in range(first, len(cells)) if not is_number(cells[k])), None)
        problem = (
            f"has {len(cells)} cells where the other rows have {self.width}: column "
            f"{len(cells) + 1} is missing"
            if bad is None
            else f"column {bad + 1} holds {cells[bad][:40]!r}, which is not a number"
        )
        return ValueError(
            f"line {row.line}{' ' if bad is None else ', '}{problem}. Correct the row; or pass "
            f"header=True if it holds column labels, or skip_rows={row.line} if it is a title."
        )

    def _numeric_header(self, index: bool | None) -> bool:
        row, labels = self.rows[0], self._labels[1:]
        cells, others = row.cells, len(self.rows) - 1
        if row.text.rstrip(row.delimiter + " ").endswith('"') and '"' not in self.rows[1].text[-2:]:
            return True
        if len(cells) == self.width - 1:
            # No corner cell, or else a ragged row.
            numbered = _counts_up(cells) and (_counts_up(labels) or all(map(is_text, labels)))
            return self._mirrors(cells, marked=True) or (numbered and len(cells) > 1)
        corner, names = cells[0], cells[1:]
        if len(cells) != self.width or not names:
            return False
        marked = not corner or bool(_NAME_OF_LABELS.fullmatch(corner))
        if (marked or is_text(corner)) and self._mirrors(names, marked):
            return True
        if not corner:
            if all(map(is_text, labels)) or _counts_up(names) or _counts_up(labels):
                return True
            if _are_identifiers(names) and _are_identifiers(labels) and self._fractional:
                return True
            raise ValueError(
                f"line {row.line}, column 1 is empty: it could be the corner above row labels, or "
                "a missing value. Pass header=True and index=True if it is a corner."
            )
        if is_missing(corner):
            return False
        if is_text(corner) and _NAME_OF_LABELS.fullmatch(corner):
            return _are_identifiers(names)
        columns = self.width - bool(index or is_text(corner))
        names = cells[-columns:]
        if len(names) < 3 or not (
            _counts_up(names)
            or (self._fractional and _are_identifiers(names) and others == columns)
        ):
            return False
        if self._fractions and others == columns and _counts_up(names):
            return True
        if self._fractional or others == columns:
            raise _ambiguous(f"the numbers on line {row.line}", "header")
        return False

    def _mirrors(self, names: Sequence[str], marked: bool) -> bool:
        """Whether these numbers label both the columns and the rows.

        That they match is not enough: so do the first row and column of a symmetric matrix with a
        damaged corner. They must also be unlike the values. `marked`: the corner is a usual one.
        """
        if not _same_labels(names, self._labels[1:]):
            return False
        if _counts_up(names) or (self._fractions > 0 and _are_identifiers(names)):
            return True
        labels = approximate(names)
        values = approximate([cell for row in self.rows[1:50] for cell in row.cells[1:]])
        ordered = len(labels) > 2 and bool(np.all(np.diff(labels) > 0))
        apart = len(labels) > 0 and np.median(labels) > 2 * abs(values).max(initial=0)
        return len(labels) < len(names) or (marked and (ordered or bool(apart)))

    def has_index(self, names: Sequence[str], body: Sequence[Row]) -> bool:
        labels = self._labels[-len(body) :]
        if self.width == 1:
            return False
        if 2 * sum(map(is_text, labels)) > len(labels):
            return True
        if names and (not names[0] or _same_labels(names[-(self.width - 1) :], labels)):
            return True
        if all(row.text.startswith('"') and row.text.count('"') == 2 for row in body):
            return True
        square, numbered = len(body) == self.width - 1, len(body) > 2 and _counts_up(labels)
        if len(names) == self.width - 1:
            if _counts_up(labels) or (square and _are_identifiers(labels)):
                return True
            if len(body) == self.width and body[0].delimiter == WHITESPACE:
                return False  # a title of that many words, above a square matrix
        elif names and _NAME_OF_LABELS.fullmatch(names[0]):
            if _are_identifiers(labels):
                return True
        elif numbered and square and (self._fractions or names):
            return True
        elif not (
            (numbered and (square or self._fractional))
            or (square and self._fractional and len(body) > 2 and _are_identifiers(labels))
        ):
            return False
        shown = ", ".join(itertools.islice(labels, 3))
        raise _ambiguous(f"the numbers in the first column ({shown}, ...)", "index")

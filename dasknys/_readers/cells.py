"""Split a text table into rows and cells, and read the numbers in them."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_EXPONENT = r"(?:[eEdD][+\-−]?[0-9]+)?"
_MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity)|na|n/a|null|none|[-?.]|#(n/a|div/0!|value!|ref!|num!|name\?)", re.I
)
_GROUPED = re.compile(r"[+\-−]?[1-9][0-9]{0,2},[0-9]{3}")
_NOT_PLAIN = re.compile(r"[^0-9eE.+\-\n]")


def _number_pattern(point: str, comma: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{comma}'’ \xa0\u202f][0-9]{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+){_EXPONENT}")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


class Row(NamedTuple):
    line: int
    text: str
    delimiter: str
    # Empty columns on the left, as when a spreadsheet's table does not start in column A.
    indent: int = 0

    @property
    def cells(self) -> list[str]:
        """Without empty ones at the end. Not cached: cells take many times a line's memory."""
        text = self.text.replace("\t", " ").strip() if self.delimiter == WHITESPACE else self.text
        if '"' in text:
            try:
                [cells] = csv.reader([text], delimiter=self.delimiter, skipinitialspace=True)
            except csv.Error as error:
                raise ValueError(f"line {self.line} has a misplaced quote ({error}).") from None
        else:
            cells = text.split(None if self.delimiter == WHITESPACE else self.delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells[self.indent :]

    @property
    def is_comment(self) -> bool:
        text = self.text.lstrip()
        return text.startswith(("#", "%", "//")) and not (self.cells and is_missing(self.cells[0]))


def split_rows(text: str, delimiter: str | None, skip_rows: int) -> list[Row]:
    """The rows that are not blank, comments included."""
    lines = [(k, line) for k, line in _records(text) if k > skip_rows and line.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.I)):
        delimiter, lines = delimiter or declared[1], lines[1:]
    delimiter = delimiter or max(_DELIMITERS, key=lambda choice: _fit(lines, choice))
    rows, indents = [], []
    for number, line in lines:
        row = Row(number, line, delimiter)
        if cells := row.cells:
            rows.append(row)
            if not row.is_comment and is_number(cells[-1]):
                indents.append(next(k for k, cell in enumerate(cells) if cell))
    indent = min(indents, default=0)
    return (
        [row if any(row.cells[:indent]) else row._replace(indent=indent) for row in rows]
        if indent
        else rows
    )


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted label holds a line break."""
    lines, k = text.split("\n"), 0
    while k < len(lines):
        count = 1
        if lines[k].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[k]):
            closing = (j for j, line in enumerate(lines[k + 1 : k + 4], 2) if line.count('"') % 2)
            count = next(closing, 1)
        yield k + 1, " ".join(lines[k : k + count])
        k += count


def _fit(lines: Sequence[tuple[int, str]], delimiter: str) -> tuple[float, bool]:
    """The share of the last rows' cells that this delimiter makes numbers, labels aside."""
    rows = [Row(number, line, delimiter) for number, line in lines[-200:]]
    tails = [row.cells[1:50] for row in rows if not row.is_comment][-20:]
    # A header or a title should not outvote a short table.
    shares = [
        np.mean([is_number(cell) or is_missing(cell) for cell in tail or ["x"]]) for tail in tails
    ]
    shares = sorted(shares)[len(shares) // 2 :]
    return (float(np.mean(shares)) if shares else 0.0), not any(tails)


def find_decimal(rows: Sequence[Row], first: int) -> str:
    """A comma, if a number needs it to be one. `first` skips the labels."""
    doubtful = None
    for row in rows:
        if "," not in row.text or (row.delimiter == "," and '"' not in row.text):
            continue
        for cell in row.cells[first:]:
            if _GROUPED.fullmatch(cell):
                doubtful = doubtful or (row, cell)
            elif "," in cell and is_number(cell):
                return "." if _NUMBER["."].fullmatch(cell) else ","
    if doubtful is None:
        return "."
    if any(
        "." in cell and not _NUMBER[","].fullmatch(cell)
        for row in rows
        for cell in row.cells[first:]
    ):
        return "."
    row, cell = doubtful
    if row.delimiter == ";":
        return ","
    raise ValueError(
        f"on line {row.line}, {cell!r} could have a decimal comma or a thousands separator. "
        "Pass decimal=',' or decimal='.'."
    )


def numbers(row: Row, cells: Sequence[str], first: int, decimal: str) -> np.ndarray:
    """`cells[first:]` as finite floats."""
    joined = "\n".join(cells[first:])
    if decimal == "," and "." not in joined:
        joined, plain = joined.replace(",", "."), True
    else:
        plain = decimal == "."
    if plain and not _NOT_PLAIN.search(joined):
        try:
            values = np.array(joined.split("\n"), dtype=float)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
    return np.array([_number(row, k, cells[k], decimal) for k in range(first, len(cells))])


def approximate(cells: Sequence[str]) -> np.ndarray:
    """The cells that are plain numbers, with either decimal mark."""
    dotted = (cell.replace(",", ".") for cell in cells if is_number(cell))
    return np.array([float(c) for c in dotted if c.count(".") < 2 and not _NOT_PLAIN.search(c)])


def _number(row: Row, column: int, cell: str, decimal: str) -> float:
    if _NUMBER[decimal].fullmatch(cell):
        digits = re.sub(rf"[^0-9eEdD+\-−{decimal}]", "", cell)
        value = float(digits.translate(str.maketrans(",dD−", ".ee-")))
        if np.isfinite(value):
            return value
    problem = f"holds {cell[:40]!r}, which is not a finite number" if cell else "is empty"
    remedy = "Correct the cell"
    if is_number(cell):
        remedy += f" (the decimal mark is taken to be {decimal!r}; decimal= sets it)"
    elif column == 0:
        remedy += ", or pass index=True if the first column holds labels"
    raise ValueError(f"line {row.line}, column {row.indent + column + 1} {problem}. {remedy}.")

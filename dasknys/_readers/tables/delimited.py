"""The matrix in a text file: a rectangular table, unless it is one of the other kinds."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dasknys._display.views import some
from dasknys._readers.fields import phylip
from dasknys._readers.found import Found, picked
from dasknys._readers.options import Options
from dasknys._readers.tables import pairs, triangles
from dasknys._readers.text.cells import is_mostly, is_text
from dasknys._readers.text.layout import NO_NUMBERS, Layout
from dasknys._readers.text.lines import Text
from dasknys._readers.text.names import (
    are_identifiers,
    names_identifiers,
    order_among,
    share_labels,
)
from dasknys._readers.text.sheet import KEEP, Sheet


def read(text: Text, options: Options) -> Found:
    lines = text.lines
    if options.index is not False and (names_first := phylip.unwrapped(lines)):
        sheet = Sheet(names_first, options.delimiter)
        return triangles.read(sheet, options, is_phylip=True) or _table(sheet, phylip.of(options))
    sheet = Sheet(lines, options.delimiter)
    if not len(sheet.plain):
        raise ValueError(NO_NUMBERS)
    is_named = options.columns is None and options.format is None and pairs.are_named(sheet)
    if is_named or options.format in ("pairs", "edges"):
        return pairs.from_sheet(sheet, options)
    if not (found := triangles.read(sheet, options)):
        is_short = sheet.counts.min() < sheet.counts.max() or len(sheet) < len(lines.text)
        if options.keeps_gaps and is_short:
            sheet = Sheet(lines, sheet.delimiter, padded=True)
        found = _table(sheet, options)
    if options.columns is None and options.format is None and pairs.may_be_numbered(found.matrix):
        found.guesses.append(
            "it is read as a table of three columns. If it lists pairs, pass format='pairs'"
        )
    return found


def _table(sheet: Sheet, options: Options) -> Found:
    if options.diagonal is not None:
        raise ValueError("diagonal= is for a triangle, and its rows do not form one. Leave it out.")
    layout = Layout(sheet, any_text=options.columns is not None)
    header, body = layout.split_header(options.header, options.index)
    if not len(body):
        raise ValueError(NO_NUMBERS)
    width = layout.full_width
    names = [""] * (width - len(header)) + header
    if options.columns is None:
        has_index = layout.has_index(header, body) if options.index is None else options.index
        numeric = [j for j in range(has_index, width) if j not in layout.text_columns]
        cols = [j for j in numeric if not (j and _identifies(sheet, body, names[j], j))]
        left_out = sorted(set(range(has_index, width)) - set(cols))
    else:
        cols, left_out = picked(options.columns, names if header else [], width), []
        has_index = 0 not in cols and _may_have_index(layout, header, body, options.index)
    if not cols:
        raise ValueError("it has labels, but no column of numbers. Check delimiter= and index=.")
    _require_whole_rows(sheet, body, width, max(cols))
    found = Found(sheet.numbers(body[:, None], np.array(cols), options))

    others = {_called(names, j): sheet.column(body, j) for j in left_out}
    if has_index:
        found.labels = labels = layout.labels_of(body)
        _require_no_total(found.matrix, labels, sheet, body[-1])
        is_a_guess = names[0] and options.index is None and not is_mostly(is_text, labels)
        (found.guesses if is_a_guess else found.notes).append(
            f"{_called(names, 0)} is taken as labels"
        )
    _note_the_others(found, others, may_label=not has_index and options.index is None)
    if header:
        found.notes.append("the columns have a header")
        align_columns(found, [names[j] for j in cols])
    return found


def _called(names: Sequence[str], j: int) -> str:
    return repr(names[j]) if names[j] else f"column {j + 1}"


def _note_the_others(found: Found, others: dict[str, list[str]], *, may_label: bool) -> None:
    """The columns that are left out. The first with no repeats may serve as the labels."""
    texts: list[Any] = [cells for cells in (found.labels, *others.values()) if cells]
    for name, cells in others.items() if may_label else ():
        if len(set(cells)) == len(cells) > 1 and all(cells):
            found.labels = others.pop(name)
            found.guesses.append(f"{name} is taken as labels")
            break
    if others:
        found.guesses.append(left_out_note(list(others)))
    if len(texts) > 1 and share_labels(*texts[:2]):
        found.guesses.append("if it lists pairs, pass format='pairs' and three columns=")


def left_out_note(names: Sequence[str]) -> str:
    return f"left out, as text or identifiers: {some(names)} (columns= picks others)"


def align_columns(found: Found, names: Sequence[str]) -> None:
    """Label the columns. If a square table's have its rows' labels, put them in the same order."""
    labels: Any = found.labels or ()
    found.column_labels = list(names)
    order = order_among(names, labels)
    if order is not None and (np.diff(order) < 0).any():
        found.matrix, found.column_labels = found.matrix[:, order], [names[j] for j in order]
        found.guesses.append("the columns are put in the order of the rows, by their labels")
    elif order is None and len(names) == len(labels):
        shared = set(names) & set(labels)
        moved = any(
            name != label for name, label in zip(names, labels, strict=True) if name in shared
        )
        if moved and 2 * len(shared) > len(names) and is_mostly(is_text, names):
            found.guesses.append(
                f"the columns seem to be in another order than the rows, but are left so, since no "
                f"row is called {some([repr(name) for name in names if name not in shared])}"
            )


def _may_have_index(layout: Layout, names: list[str], body: np.ndarray, given: bool | None) -> bool:
    """With the columns named, a doubt costs only the labels."""
    try:
        return layout.has_index(names, body) if given is None else given
    except ValueError:
        return False


def _identifies(sheet: Sheet, body: np.ndarray, name: str, j: int) -> bool:
    return names_identifiers(name) and are_identifiers(sheet.column(body, j))


def _require_whole_rows(sheet: Sheet, body: np.ndarray, width: int, last_wanted: int) -> None:
    for k in np.flatnonzero(sheet.counts[body] != width):
        count, line = sheet.counts[body[k]], sheet.lines.at(body[k])
        # Cells that nobody wants may be empty, but with fewer delimiters others could have moved.
        if (
            last_wanted < count < width <= line.count(sheet.delimiter) + 1
            and sheet.delimiter != " "
        ):
            continue
        hint = " If it holds column labels, pass header=True." if k == 0 else ""
        if count < width <= line.count(sheet.delimiter) + 1 and sheet.delimiter != " ":
            hint += f" {KEEP}."
        raise ValueError(
            f"line {sheet.lines.numbers[body[k]]} has {count} cells where the other rows have "
            f"{width}: column {min(count, width) + 1} is "
            f"{'missing' if count < width else 'extra'}. Correct the row.{hint}"
        )


def _require_no_total(matrix: np.ndarray, labels: list[str], sheet: Sheet, last: int) -> None:
    is_called_so = len(matrix) > 2 and re.fullmatch(r"(grand )?total|sum", labels[-1], re.I)
    if is_called_so and np.allclose(matrix[:-1].sum(axis=0), matrix[-1], rtol=1e-3):
        line = sheet.lines.numbers[last]
        raise ValueError(f"line {line} is the sum of the rows above it. Remove that line.")

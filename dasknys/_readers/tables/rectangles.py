"""A rectangular table: which of its columns are labels, which are data, and which neither."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dasknys._display.views import some
from dasknys._readers.found import Found, picked
from dasknys._readers.options import Options
from dasknys._readers.tables import pairs
from dasknys._readers.text.cells import is_mostly, is_text
from dasknys._readers.text.layout import NO_NUMBERS, Layout
from dasknys._readers.text.names import (
    annotations,
    names_a_code,
    names_identifiers,
    order_among,
    share_labels,
)
from dasknys._readers.text.sheet import KEEP, Sheet


class Rectangle(NamedTuple):
    # The sheet's rows that hold the matrix.
    body: np.ndarray
    # Of every column, or none if there is no header.
    names: list[str]
    has_index: bool
    cols: list[int]
    left_out: list[int]


def read(sheet: Sheet, options: Options, levels: Sequence[Sequence[str]] = ()) -> Found:
    """`levels` are further rows of its header."""
    plan = planned(sheet, options)
    matrix = sheet.numbers(plan.body[:, None], np.array(plan.cols), options)
    found = described(matrix, plan, lambda j: sheet.column(plan.body, j), options)
    if plan.has_index and ends_in_a_total(found):
        line = sheet.lines.numbers[plan.body[-1]]
        raise ValueError(f"line {line} is the sum of the rows above it. Remove that line.")
    if levels and found.column_labels == [plan.names[j] for j in plan.cols]:
        # A spreadsheet names a group above its first column only.
        groups = list(plan.names)
        for j in range(1, len(groups)):
            groups[j] = groups[j] or groups[j - 1]
        rows = [groups, *([*level, *[""] * len(groups)] for level in levels)]
        found.column_labels = [" ".join(row[j] for row in rows).strip() for j in plan.cols]
    return found


def planned(sheet: Sheet, options: Options) -> Rectangle:
    if options.diagonal is not None:
        raise ValueError("diagonal= is for a triangle, and its rows do not form one. Leave it out.")
    layout = Layout(sheet, any_text=options.columns is not None)
    header, body = layout.split_header(options.header, options.index)
    if not len(body):
        raise ValueError(NO_NUMBERS)
    width = layout.full_width
    names = [""] * (width - len(header)) + header
    if options.columns is None:
        others, has_index = layout.text_columns | annotations(names), options.index
        if has_index is None:
            has_index = not (0 in others and names[0] == "label") and layout.has_index(header, body)
        numeric = [j for j in range(has_index, width) if j not in others]
        cols = [j for j in numeric if not (j and _identifies(sheet, body, names[j], j))]
        # Positions alone are the data.
        cols = cols or [
            j for j in range(has_index, width) if j not in layout.text_columns and j in others
        ]
        left_out = sorted(set(range(has_index, width)) - set(cols))
    else:
        cols, left_out = picked(options.columns, names if header else [], width), []
        has_index = 0 not in cols and _may_have_index(layout, header, body, options.index)
    if not cols:
        raise ValueError("it has labels, but no column of numbers. Check delimiter= and index=.")
    _require_whole_rows(sheet, body, width, max(cols))
    return Rectangle(body, names if header else [], bool(has_index), cols, left_out)


def described(
    matrix: np.ndarray, plan: Rectangle, column: Callable[[int], list[str]], options: Options
) -> Found:
    """With its labels, and with notes on what was taken for what."""
    found, names = Found(matrix), plan.names
    if plan.has_index:
        found.labels = labels = column(0)
        is_a_guess = any(names[:1]) and options.index is None and not is_mostly(is_text, labels)
        (found.guesses if is_a_guess else found.notes).append(
            f"{_called(names, 0)} is taken as labels"
        )
    others = {_called(names, j): column(j) for j in plan.left_out}
    _note_the_others(found, others, may_label=not plan.has_index and options.index is None)
    if options.columns is None:
        _note_the_doubtful(found, plan, options)
    if names:
        found.notes.append("the columns have a header")
        align_columns(found, [names[j] for j in plan.cols])
    return found


def ends_in_a_total(found: Found) -> bool:
    matrix, last = found.matrix, str(found.labels[-1]) if found.labels else ""
    is_called_so = len(matrix) > 2 and re.fullmatch(r"(grand )?total|sum", last, re.I)
    return bool(is_called_so and np.allclose(matrix[:-1].sum(axis=0), matrix[-1], rtol=1e-3))


def _called(names: Sequence[str], j: int) -> str:
    return repr(names[j]) if names and names[j] else f"column {j + 1}"


def _note_the_doubtful(found: Found, plan: Rectangle, options: Options) -> None:
    """Columns that are read as data, and may be none."""
    if options.format is None and not plan.has_index and pairs.may_be_numbered(found.matrix):
        found.guesses.append(
            f"it is read as a table of {len(plan.cols)} columns. If it lists pairs, pass "
            "format='pairs'" + " and three columns=" * (len(plan.cols) > 3)
        )
    top = found.matrix[:200]
    is_whole = (top == np.round(top)).all(axis=0)
    if len(top) >= 4 and plan.cols[0] == 0 and options.index is None and _numbers_cases(top):
        found.guesses.append(
            f"{_called(plan.names, 0)} is read as data (index=True if it holds labels)"
        )
    if len(top) < 4 or is_whole.all():
        return
    named = zip(plan.cols, is_whole, strict=True) if plan.names else ()
    if codes := [
        repr(plan.names[j]) for j, whole in named if whole and names_a_code(plan.names[j])
    ]:
        found.guesses.append(f"read as data, like the rest: {some(codes)} (columns= picks others)")


def _numbers_cases(top: np.ndarray) -> bool:
    """Whether the first column is like case numbers, and unlike the rest. A case may come twice."""
    first, is_whole = top[:, 0], (top == np.round(top)).all(axis=0)
    is_distinct = len(np.unique(first)) >= 0.9 * len(first)
    if top.shape[1] < 2 or not (is_whole[0] and is_distinct and first.min() >= 100):
        return False
    is_alone = not is_whole[1:].any() and first.min() > first.max() / 10
    return bool(is_alone or np.median(first) > 1000 * np.nan_to_num(abs(top[:, 1:])).max())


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
    """Identifiers may repeat, as a subject's does for each visit."""
    is_named = names_identifiers(name)
    return is_named and all(cell.isdigit() or is_text(cell) for cell in sheet.column(body, j))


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

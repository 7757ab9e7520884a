"""What stands between a table's header and its rows, or below them."""

import re
from typing import NamedTuple

import numpy as np

from dasknys._readers.options import Options
from dasknys._readers.text.cells import WHITESPACE, is_number, is_text
from dasknys._readers.text.sheet import Sheet

_FOOTNOTE = re.compile(r"[*†]|(notes?|sources?)\b.*[: ]", re.I)
_MOST_FOOTNOTES = 10


class Trimmed(NamedTuple):
    sheet: Sheet
    # The cells of each further row of the header.
    levels: list[list[str]]
    guesses: list[str]


def trimmed(sheet: Sheet, options: Options) -> Trimmed:
    if len(sheet.plain) < 4:
        return Trimmed(sheet, [], [])
    footnotes = _footnotes(sheet)
    more = (
        _more_header_rows(sheet)
        if options.header is not False and options.index is not False
        else []
    )
    if not (footnotes or more):
        return Trimmed(sheet, [], [])
    guesses = []
    if more:
        guesses.append(
            f"its header goes on to line {sheet.lines.numbers[more[-1]]} (skip_rows= skips)"
        )
    if footnotes:
        guesses.append(f"footnotes are left out, from line {sheet.lines.numbers[footnotes[0]]} on")
    kept = ~np.isin(np.arange(len(sheet)), [*more, *footnotes])
    levels = [sheet.row(k).cells for k in more if sheet.counts[k] > 1]
    return Trimmed(
        Sheet(sheet.lines.only(kept), sheet.delimiter, padded=options.keeps_gaps), levels, guesses
    )


def _footnotes(sheet: Sheet) -> list[int]:
    """Last rows with no number, after a blank one. With no such gap they could be a row's label."""
    rows = sheet.plain[-_MOST_FOOTNOTES - 1 :].tolist()
    last = max(
        (
            k
            for k in rows
            if sheet.counts[k] > 1
            and any(map(is_number, sheet.row(k).cells[-2:]))
            and not _is_prose(sheet, k)
        ),
        default=rows[-1],
    )
    below = [k for k in rows if k > last]
    if not below or not all(sheet.counts[k] == 1 or _is_prose(sheet, k) for k in below):
        return []
    first = sheet.row(below[0])
    is_apart = first.line > sheet.lines.numbers[below[0] - 1] + 1
    return below if is_text(first.cells[0]) and (is_apart or _FOOTNOTE.match(first.text)) else []


def _is_prose(sheet: Sheet, k: int) -> bool:
    cells = sheet.row(k).cells[:20]
    return sheet.delimiter == WHITESPACE and 2 * sum(map(is_text, cells)) > len(cells) + 1


def _more_header_rows(sheet: Sheet) -> list[int]:
    rows = sheet.plain[:6].tolist()
    first, second, *others = (sheet.row(k).cells for k in rows)
    width = int(sheet.counts[sheet.plain[len(sheet.plain) // 2]])
    names = first[1:]
    if levels := _numbered_levels(sheet, width):
        return levels
    if (
        width < 3
        or len(second) != width
        or not any(map(is_text, names))
        or any(map(is_number, names))
    ):
        return []
    has_groups = len(set(names)) < len(names) or (len(first) < width and "" in names)
    if not (len(first) == width or has_groups):
        return []
    # pandas ends such a header with a row that holds only the name of the labels.
    ends = [k for k, cells in zip(rows[2:4], others, strict=False) if len(cells) == 1]
    if ends and has_groups:
        return rows[1 : rows.index(ends[0]) + 1]
    values, later = second[1:], [cell for cells in others for cell in cells[1:]]
    if not any(map(is_number, values)):
        return (
            [rows[1]]
            if any(map(is_text, values)) and len(first) == width and sheet.delimiter != WHITESPACE
            else []
        )
    is_unlabelled = not second[0] and all(is_text(cells[0]) for cells in others)
    is_whole = all(map(str.isdigit, values)) and not any(map(str.isdigit, later))
    are_distinct = len(first) < width or len(set(zip(names, values, strict=True))) == len(names)
    return [rows[1]] if is_unlabelled or (has_groups and is_whole and are_distinct) else []


def _numbered_levels(sheet: Sheet, width: int) -> list[int]:
    """Find pandas' header of several levels, some of them numbers, above its empty row."""
    rows = sheet.plain[:8].tolist()
    gaps = [k for k, gap in enumerate(np.diff(sheet.lines.numbers[rows]) > 1, 1) if gap]
    ends = [*gaps[:1], *(k for k, row in enumerate(rows) if sheet.counts[row] == 1)]
    levels = [sheet.row(k).cells for k in rows[: min(ends, default=0)]]
    if len(levels) < 2 or any(len(cells) != width or is_number(cells[0]) for cells in levels):
        return []
    # The first level has groups, some level is text, and together they name each column once.
    are_distinct = len(set(zip(*(cells[1:] for cells in levels), strict=True))) == width - 1
    has_groups, has_text = (
        len(set(levels[0][1:])) < width - 1,
        any(is_text(cells[1]) for cells in levels),
    )
    if not (
        are_distinct and has_groups and has_text and any(is_number(cells[1]) for cells in levels)
    ):
        return []
    return rows[1 : len(levels) + (len(levels) not in gaps)]

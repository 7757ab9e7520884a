"""A long table: a row's label, a column's label and a value on each line."""

import numpy as np
import scipy.sparse

from dasknys._readers import limits
from dasknys._readers.found import Found
from dasknys._readers.options import Options
from dasknys._readers.tables import pairs
from dasknys._readers.text.sheet import Sheet

# With more places than this, and few of them listed, the matrix is sparse.
_SMALL = 1 << 20


def columns_of(sheet: Sheet) -> list[int] | None:
    """If it has just two columns of text, each with repeats, and one of numbers."""
    rows, texts, numbers = pairs.kinds_of_columns(sheet)
    if len(texts) != 2 or len(numbers) != 1:
        return None
    counts = [len(sheet.cells(rows, j).unique()) for j in texts]
    return texts + numbers if 1 < min(counts) <= max(counts) < len(rows) else None


def from_sheet(sheet: Sheet, options: Options, columns: pairs.Columns) -> Found:
    rows, cols = pairs.body_of(sheet, options, columns)
    values = sheet.numbers(rows, cols[2], options)
    both = [pairs.in_one_form(sheet.cells(rows, col)).dictionary_encode() for col in cols[:2]]
    labels, names = (each.dictionary.to_pylist() for each in both)
    i, j = (each.indices.to_numpy().astype(np.int64) for each in both)
    shape, places = (len(labels), len(names)), len(labels) * len(names)
    _, firsts = np.unique(i * shape[1] + j, return_index=True)
    if len(firsts) < len(rows):
        line = sheet.lines.numbers[rows[np.setdiff1d(np.arange(len(rows)), firsts)[0]]]
        problem = f"line {line} repeats an earlier line's two labels"
        raise pairs.NotAListError(f"{problem}. Remove or add it up.")

    found = Found(None, labels, column_labels=names)
    absent = f", with {'NaN' if options.keeps_gaps else 'zero'} for what it does not list"
    note = "it is read as a long table" + absent * (len(rows) < places)
    if options.format:
        found.notes.append(note)
    else:
        found.guesses.append(f"{note} (format='text' keeps its rows)")
    if places > max(_SMALL, 4 * len(rows)) and not options.keeps_gaps:
        found.matrix = scipy.sparse.csr_array((values, (i, j)), shape)
    else:
        limits.require_memory(8 * places, "its matrix")
        found.matrix = np.full(shape, np.nan if options.keeps_gaps else 0.0)
        found.matrix[i, j] = values
    return found

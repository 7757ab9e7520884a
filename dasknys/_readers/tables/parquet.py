"""Parquet files and folders, by PyArrow."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dasknys._display.views import some
from dasknys._readers import limits
from dasknys._readers.found import Found, picked
from dasknys._readers.options import Options
from dasknys._readers.tables import rectangles
from dasknys._readers.text.lines import flags
from dasknys._readers.text.names import names_identifiers, names_labels
from dasknys._readers.text.sheet import KEEP


def is_one(folder: Path) -> bool:
    return any(folder.glob("*.parquet"))


def read(path: Path, options: Options) -> Found:
    from pyarrow.dataset import dataset

    source = dataset(path, format="parquet")
    schema, names = source.schema, source.schema.names
    indices = (schema.pandas_metadata or {}).get("index_columns", [])
    label = next((name for name in indices if isinstance(name, str)), None)
    if options.columns is None:
        wanted = [field.name for field in schema if _is_numeric(field.type)]
        wanted = [name for name in wanted if name not in indices]
    else:
        wanted = [names[j] for j in picked(options.columns, names, len(names))]
    limits.require_memory(24 * source.count_rows() * (len(wanted) + 1), "its columns")

    found = Found(None)
    if options.columns is None:
        suspects = [name for name in wanted if names_identifiers(name)]
        suspects += names[:1] * (names_labels(names[0]) and names[0] in wanted)
        for name in dict.fromkeys(suspects if options.index is not False else ()):
            if pa.types.is_integer(schema.field(name).type) and _is_unique(source, name):
                wanted.remove(name)
        wanted = [name for name in wanted if not (options.index and name == names[0])]
    others = [name for name in names if name not in wanted and name not in indices]
    if options.index and label is None:
        label = names[0]
    elif label is None and options.index is None:
        labelling = (name for name in others if options.columns is None or name == names[0])
        label = next((name for name in labelling if _can_label(source, name)), None)
    if not wanted:
        raise ValueError(f"it has no column of numbers among {some(list(map(repr, names)))}.")

    table = source.to_table(list(dict.fromkeys([*wanted, *[label] * bool(label)])))
    found.matrix = np.hstack(
        [_numbers(table[name].combine_chunks(), name, options) for name in wanted]
    )
    if label and options.index is not False:
        found.labels = list(map(str, table[label].to_pylist()))
        is_a_guess = label in others and _is_numeric(schema.field(label).type) and not options.index
        (found.guesses if is_a_guess else found.notes).append(f"{label!r} is taken as labels")
    if options.columns is None and (left_out := [repr(name) for name in others if name != label]):
        found.guesses.append(rectangles.left_out_note(left_out))
    if len(wanted) == found.matrix.shape[1]:
        rectangles.align_columns(found, wanted)
    return found


def _is_numeric(kind: pa.DataType) -> bool:
    """A column of lists, as of embeddings, gives several columns."""
    types = pa.types
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return not types.is_nested(kind.value_type) and _is_numeric(kind.value_type)
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    return any(test(kind) for test in tests)


def _is_unique(source: Any, name: str) -> bool:
    column = source.to_table([name])[name]
    return len(column.unique()) == len(column)


def _can_label(source: Any, name: str) -> bool:
    kind = source.schema.field(name).type
    if pa.types.is_nested(kind) or pa.types.is_floating(kind):
        return False
    return (name == source.schema.names[0] and not _is_numeric(kind)) or _is_unique(source, name)


def _numbers(column: pa.Array, name: str, options: Options) -> np.ndarray:
    if not _is_numeric(column.type):
        raise ValueError(f"column {name!r} holds {column.type}, not numbers. Correct columns=.")
    count = len(column)
    if pa.types.is_nested(column.type) and not column.null_count:
        if len(pc.list_value_length(column).unique()) > 1:
            raise ValueError(f"the lists in column {name!r} differ in length. Make them alike.")
        column = column.flatten()
    is_nested = pa.types.is_nested(column.type)
    if column.null_count and (is_nested or not options.keeps_gaps):
        row = flags(column.is_null()).argmax() * count // len(column) + 1
        raise ValueError(
            f"row {row} of column {name!r} is missing. Fill it in, or pick others with columns=."
            + f" {KEEP}." * (not is_nested)
        )
    has_no_nan = column.null_count and not pa.types.is_floating(column.type)
    widened = has_no_nan or pa.types.is_decimal(column.type)
    values = flags(column.cast(pa.float64(), safe=False) if widened else column)
    return values.reshape(count, len(values) // max(1, count))

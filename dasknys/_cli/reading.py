"""From a command's flags to its matrix."""

from argparse import Namespace
from typing import Any

import dask.array as da

import dasknys as dn
from dasknys._readers import lists

_READING = (
    "format",
    "key",
    "shape",
    "chunks",
    "dtype",
    "order",
    "delimiter",
    "decimal",
    "header",
    "index",
    "diagonal",
    "skip_rows",
    "encoding",
    "transpose",
)


def matrix(options: Namespace) -> da.Array:
    A = dn.read_matrix(paths(options), **read_options(options))
    for flag, axis in (("keep", 0), ("remove", 0), ("extract", 1), ("exclude", 1)):
        if file := vars(options).get(flag):
            A = lists.kept(A, file, axis, inverse=flag in ("remove", "exclude"))
    return A


def paths(options: Namespace) -> str | list[str]:
    return options.files if len(options.files) > 1 else options.files[0]


def read_options(options: Namespace) -> dict[str, Any]:
    reading = {name: getattr(options, name) for name in _READING}
    reading["delimiter"] = "\t" if options.delimiter == r"\t" else options.delimiter
    reading["chunks"] = options.chunks and tuple(options.chunks)
    if options.transpose is None:
        has_samples = options.command in ("pca", "project") or vars(options).get("metric")
        reading["transpose"] = "auto" if has_samples else False
    reading["missing"] = "keep" if options.missing in ("mean", "least-squares") else "error"
    return reading | {"columns": options.table_columns}

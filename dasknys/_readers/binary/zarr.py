"""Zarr stores, of one array or of many."""

import contextlib
from functools import partial
from pathlib import Path
from typing import Any

from dasknys._extras import require
from dasknys._readers import limits
from dasknys._readers.binary.groups import (
    labels_of,
    lazily,
    sparse_group,
    with_the_main_one,
)
from dasknys._readers.binary.on_disk import NUMBERS
from dasknys._readers.binary.packing import Packing, Unpacked
from dasknys._readers.found import Candidate, Candidates, Found


def is_one(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def matrices(path: Path, chunks: Any) -> Candidates:
    library = require("zarr", "files", "Reading Zarr")
    root = library.open(path, mode="r")
    opener = partial(contextlib.nullcontext, root)

    def dense(name: str, array: Any) -> Found:
        if array.nbytes > 1 << 30 and not array.nchunks_initialized:
            limits.require_held(array.nbytes, 0)
        attributes = dict(array.attrs)
        axes = attributes.get("_ARRAY_DIMENSIONS")
        if axes:
            # For Zarr 2, xarray keeps its mark of a missing value there.
            attributes.setdefault("_FillValue", array.fill_value)
        axes = axes or getattr(array.metadata, "dimension_names", None) or [None]
        packing = Packing.of(attributes, array.dtype, is_netcdf=False)
        read = Unpacked(array.__getitem__, packing, f"{Path(path.name, name)}")
        matrix = lazily(read, array.shape, array.dtype, array.chunks, chunks)
        return Found(matrix, name and labels_of(opener, name, axes[0], array.shape[0]))

    found: Candidates = {}
    for name, item in [("", root)] if isinstance(root, library.Array) else root.members(None):
        if not isinstance(item, library.Array):
            found |= sparse_group(opener, name, item)
        elif item.dtype.kind in NUMBERS:
            found[name] = Candidate(item.shape, partial(dense, name, item))
    return found if isinstance(root, library.Array) else with_the_main_one(found, root)

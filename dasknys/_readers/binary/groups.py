"""What HDF5 and Zarr share: groups of arrays, and what AnnData and xarray lay on top of them."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from dasknys._readers import limits
from dasknys._readers.binary.on_disk import Window, checked_sparse, lazy_array
from dasknys._readers.binary.packing import Unpacked
from dasknys._readers.found import Candidate, Candidates, Found, as_labels

# Up to this size, missing values are looked for at once, and not by the workers.
_CHECKED_NOW = 16 << 20
# Gives the root group, for as long as the file is open.
Opener = Callable[[], contextlib.AbstractContextManager[Any]]


def lazily(read: Unpacked, shape: Any, dtype: np.dtype, stored_chunks: Any, chunks: Any) -> Any:
    if len(shape) == 1:
        limits.require_memory(shape[0] * dtype.itemsize, "its vector")
        return read.read(slice(None))  # type: ignore[arg-type]
    if read.packing.marks_gaps and math.prod(shape) * dtype.itemsize <= _CHECKED_NOW:
        read(all_of(shape))
    return lazy_array(read, shape, read.packing.dtype(dtype), stored_chunks, chunks)


def all_of(shape: tuple[int, ...]) -> Window:
    return slice(0, shape[0]), slice(0, shape[1])


def whole(array: Any) -> np.ndarray:
    limits.require_memory(math.prod(array.shape) * max(8, array.dtype.itemsize), "its entries")
    return np.asarray(array[...])


def sparse_group(opener: Opener, name: str, group: Any) -> Candidates:
    """AnnData's compressed rows or columns, or the columns of 10x Genomics."""
    if not all(part in group for part in ("data", "indices", "indptr")):
        return {}
    stated = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if stated is None and "shape" not in group:
        return {}
    shape = tuple(map(int, whole(group["shape"]) if stated is None else stated))
    layout = str(group.attrs.get("encoding-type", group.attrs.get("h5sparse_format", "csc")))

    def sparse() -> Found:
        with opener() as root:
            limits.require_indexable(shape, root[name]["data"].shape[0])
            parts = tuple(whole(root[name][part]) for part in ("data", "indices", "indptr"))
        kind = scipy.sparse.csr_array if "csr" in layout else scipy.sparse.csc_array
        return Found(checked_sparse(kind(parts, shape)), labels_of(opener, name, None, shape[0]))

    return {name: Candidate(shape, sparse)}


def _is_anndata(root: Any) -> bool:
    return "obs" in root and "var" in root


def with_the_main_one(found: Candidates, root: Any) -> Candidates:
    """An AnnData file's is X. If that is absent, nothing else may pass for it."""
    if _is_anndata(root):
        found["X"] = found.get("X", Candidate((0, 0), lambda: Found(None)))._replace(is_main=True)
    return found


def labels_of(opener: Opener, name: str, axis: str | None, count: int) -> list[str] | None:
    """Of a matrix's rows: AnnData's observations, or the coordinates of the axis so named."""
    with opener() as root:
        if _is_anndata(root):
            table = "var" if name.startswith(("varm/", "varp/")) else "obs"
            axis = f"{table}/{root[table].attrs.get('_index', '_index')}"
            # Newer releases keep text that may be missing as a group.
            axis = f"{axis}/values" if f"{axis}/values" in root else axis
        item = root.get(axis) if axis else None
        is_blank = item is None or "not a netCDF variable" in str(item.attrs.get("NAME"))
        return (
            None if is_blank or getattr(item, "shape", ()) != (count,) else as_labels(whole(item))
        )

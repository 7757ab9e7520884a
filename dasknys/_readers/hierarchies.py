"""HDF5, Zarr and NetCDF, with what MATLAB, AnnData and xarray lay on top of them."""

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from dasknys._extras import require
from dasknys._readers import limits
from dasknys._readers.found import Candidate, Candidates, Found, as_labels
from dasknys._readers.on_disk import NUMBERS, Hdf5Dataset, Window, checked_sparse, lazy_array
from dasknys._readers.packing import Packing, Unpacked

# Up to this size, missing values are looked for at once, and not by the workers.
_CHECKED_NOW = 16 << 20
# Gives the root group, for as long as the file is open.
Opener = Callable[[], contextlib.AbstractContextManager[Any]]


def zarr(path: Path, chunks: Any) -> Candidates:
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
        matrix = _lazily(read, array.shape, array.dtype, array.chunks, chunks)
        return Found(matrix, name and _labels(opener, name, axes[0], array.shape[0]))

    found: Candidates = {}
    for name, item in [("", root)] if isinstance(root, library.Array) else root.members(None):
        if not isinstance(item, library.Array):
            found |= _sparse_group(opener, name, item)
        elif item.dtype.kind in NUMBERS:
            found[name] = Candidate(item.shape, partial(dense, name, item))
    return found if isinstance(root, library.Array) else _with_the_main_one(found, root)


def hdf5(path: Path, chunks: Any) -> Candidates:
    """MATLAB's v7.3 files are HDF5 too, with every array transposed."""
    h5py = require("h5py", "files", "Reading HDF5, NetCDF-4, AnnData or MATLAB v7.3")
    opener, found = partial(h5py.File, path, "r"), {}

    def dense(name: str, transposed: bool) -> Found:
        with opener() as file:
            item, order = file[name], -1 if transposed else 1
            if item.nbytes > 1 << 30 and not item.is_virtual and not item.id.get_storage_size():
                limits.require_held(item.nbytes, 0)
            is_netcdf = "DIMENSION_LIST" in item.attrs
            packing = Packing.of(item.attrs, item.dtype, is_netcdf=is_netcdf)
            if item.ndim == 1:
                return Found(_whole(item))
            scales = list(item.dims[0].values()) if is_netcdf else []
            read = Unpacked(
                Hdf5Dataset(path, name, transposed), packing, f"{name!r} of {path.name}"
            )
            shape, stored = item.shape[::order], item.chunks and item.chunks[::order]
            matrix = _lazily(read, shape, item.dtype, stored, chunks)
            axis = scales[0].name if scales else None
        return Found(matrix, _labels(opener, name, axis, shape[0]))

    def from_matlab(name: str, shape: tuple[int, int]) -> Found:
        with opener() as file:
            group = file[name]
            parts = (_whole(group.get(part, np.zeros(0, int))) for part in ("data", "ir", "jc"))
            return Found(checked_sparse(scipy.sparse.csc_array(tuple(parts), shape)))

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class")
        if name.startswith("#") or kind in (b"char", "char") or "MATLAB_empty" in item.attrs:
            return
        key = name if kind is None else name.replace("/", ".")
        if "MATLAB_sparse" in item.attrs:
            size = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            found[key] = Candidate(size, partial(from_matlab, name, size), key == "Problem.A")
        elif isinstance(item, h5py.Group):
            found.update(_sparse_group(opener, name, item))
        elif isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in NUMBERS:
            shape = item.shape if kind is None else item.shape[::-1]
            found[key] = Candidate(
                shape, partial(dense, name, kind is not None), key == "Problem.A"
            )

    with opener() as file:
        file.visititems(visit)
        return _with_the_main_one(found, file)


def netcdf(path: Path, chunks: Any) -> Candidates:
    """Version 3. Version 4 is HDF5."""

    # Mapped, so that a header's claims allocate nothing. No view may outlive the open file.
    opener = partial(scipy.io.netcdf_file, path, mmap=True)

    def copied(every: Mapping[str, Any], name: str) -> tuple[np.ndarray, dict[str, Any], Any]:
        variable, axis = every[name], every[name].dimensions[0]
        attributes = {key: value for key, value in vars(variable).items() if key != "data"}
        labels = every[axis].data.copy() if axis in every and axis != name else None
        return np.atleast_2d(variable.data.copy()), attributes, labels

    def dense(name: str) -> Found:
        limits.require_memory(16 * math.prod(shapes[name]), f"its variable {name!r}")
        with opener() as file:
            stored, attributes, labels = copied(file.variables, name)
        stored = stored.astype(stored.dtype.newbyteorder("="))
        packing = Packing.of(attributes, stored.dtype, is_netcdf=True)
        matrix = packing.unpack(stored, _all_of(stored.shape), repr(name))
        if labels is not None and labels.ndim == 2:
            labels = np.array([b"".join(characters) for characters in labels])
        return Found(matrix, None if labels is None else as_labels(labels))

    with opener() as file:
        shapes = {
            name: each.shape for name, each in file.variables.items() if each.typecode() != "c"
        }
    return {name: Candidate(shape, partial(dense, name)) for name, shape in shapes.items()}


def _lazily(read: Unpacked, shape: Any, dtype: np.dtype, stored_chunks: Any, chunks: Any) -> Any:
    if len(shape) == 1:
        limits.require_memory(shape[0] * dtype.itemsize, "its vector")
        return read.read(slice(None))  # type: ignore[arg-type]
    if read.packing.marks_gaps and math.prod(shape) * dtype.itemsize <= _CHECKED_NOW:
        read(_all_of(shape))
    return lazy_array(read, shape, read.packing.dtype(dtype), stored_chunks, chunks)


def _all_of(shape: tuple[int, ...]) -> Window:
    return slice(0, shape[0]), slice(0, shape[1])


def _whole(array: Any) -> np.ndarray:
    limits.require_memory(math.prod(array.shape) * max(8, array.dtype.itemsize), "its entries")
    return np.asarray(array[...])


def _sparse_group(opener: Opener, name: str, group: Any) -> Candidates:
    """AnnData's compressed rows or columns, or the columns of 10x Genomics."""
    if not all(part in group for part in ("data", "indices", "indptr")):
        return {}
    stated = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if stated is None and "shape" not in group:
        return {}
    shape = tuple(map(int, _whole(group["shape"]) if stated is None else stated))
    layout = str(group.attrs.get("encoding-type", group.attrs.get("h5sparse_format", "csc")))

    def sparse() -> Found:
        with opener() as root:
            limits.require_indexable(shape, root[name]["data"].shape[0])
            parts = tuple(_whole(root[name][part]) for part in ("data", "indices", "indptr"))
        kind = scipy.sparse.csr_array if "csr" in layout else scipy.sparse.csc_array
        return Found(checked_sparse(kind(parts, shape)), _labels(opener, name, None, shape[0]))

    return {name: Candidate(shape, sparse)}


def _is_anndata(root: Any) -> bool:
    return "obs" in root and "var" in root


def _with_the_main_one(found: Candidates, root: Any) -> Candidates:
    """An AnnData file's is X. If that is absent, nothing else may pass for it."""
    if _is_anndata(root):
        found["X"] = found.get("X", Candidate((0, 0), lambda: Found(None)))._replace(is_main=True)
    return found


def _labels(opener: Opener, name: str, axis: str | None, count: int) -> list[str] | None:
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
            None if is_blank or getattr(item, "shape", ()) != (count,) else as_labels(_whole(item))
        )

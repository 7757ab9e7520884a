"""Binary formats. Each gives the matrices in a file by name, to be opened once one is chosen."""

import math
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from dasknys._extras import require
from dasknys._readers.on_disk import Hdf5Dataset, RawFile, lazy_array


class Candidate(NamedTuple):
    shape: tuple[int, ...]
    open: Callable[[], Any]


Candidates = dict[str, Candidate]
_NUMBERS = "biufc"


def _require_bytes(claimed: int, held: int) -> None:
    if claimed > held:
        raise ValueError(
            f"its header claims {claimed:,} bytes of data, and it holds {held:,}. "
            "It is cut short or damaged: copy or write it again."
        )


def _npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    short = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if short else formats.read_array_header_2_0
    shape, column_major, dtype = read(file)
    if not dtype.hasobject:
        _require_bytes(math.prod(shape) * dtype.itemsize, size - file.tell())
    return shape, column_major, dtype


def npy(path: Path, chunks: Any) -> Candidates:
    with path.open("rb") as file:
        shape, column_major, dtype = _npy_header(file, path.stat().st_size)
        offset = file.tell()
    if dtype.kind not in _NUMBERS:
        raise ValueError(f"it holds {dtype} data, and pickles are never loaded. Save numbers.")
    size: Any = shape
    read = RawFile(path, offset, size, dtype, column_major)
    return {"": Candidate(shape, partial(lazy_array, read, size, dtype, None, chunks))}


def raw(path: Path, chunks: Any, shape: tuple[int, int] | None) -> Candidates:
    dtype, size = np.dtype("<f8"), path.stat().st_size
    side = math.isqrt(size // 8)
    if shape is None and 8 * side * side != size:
        raise ValueError(
            f"its {size:,} bytes are not a square matrix of float64. Pass shape=(rows, columns)."
        )
    shape = shape or (side, side)
    if 8 * math.prod(shape) != size:
        raise ValueError(
            f"a {shape[0]:,} x {shape[1]:,} matrix of float64 takes {8 * math.prod(shape):,} "
            f"bytes, and it has {size:,}. Correct shape=."
        )
    read = RawFile(path, 0, shape, dtype, column_major=True)
    return {"": Candidate(shape, partial(lazy_array, read, shape, dtype, None, chunks))}


def npz(path: Path, chunks: Any) -> Candidates:
    def member(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    def sparse() -> Any:
        return _checked_sparse(scipy.sparse.load_npz(path))

    headers = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if entry.filename.endswith(".npy"):
                with archive.open(entry) as file:
                    headers[entry.filename[:-4]] = _npy_header(file, entry.file_size)
    if {"format", "shape", "data"} <= headers.keys():
        return {"": Candidate(tuple(member("shape")), sparse)}
    return {
        name: Candidate(shape, partial(member, name))
        for name, (shape, _, dtype) in headers.items()
        if dtype.kind in _NUMBERS
    }


def _checked_sparse(matrix: Any) -> Any:
    """SciPy trusts a compressed matrix's indices, and would read out of bounds."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _require_written(written: bool, nbytes: int) -> None:
    """Chunks that were never written read as zeros, which for a small array may be intended."""
    if not written and nbytes > 1 << 30:
        _require_bytes(nbytes, 0)


def zarr(path: Path, chunks: Any) -> Candidates:
    library = require("zarr", "files", "Reading Zarr")

    def open_array(array: Any) -> Any:
        _require_written(array.nbytes <= 1 << 30 or array.nchunks_initialized > 0, array.nbytes)
        return lazy_array(array.__getitem__, array.shape, array.dtype, array.chunks, chunks)

    root = library.open(path, mode="r")
    members = [("", root)] if isinstance(root, library.Array) else root.members(max_depth=None)
    return {
        name: Candidate(array.shape, partial(open_array, array))
        for name, array in members
        if isinstance(array, library.Array) and array.dtype.kind in _NUMBERS
    }


def hdf5(path: Path, chunks: Any) -> Candidates:
    """MATLAB's v7.3 files are HDF5 too, with every array transposed."""
    h5py = require("h5py", "files", "Reading HDF5 or MATLAB v7.3")
    found = {}

    def sparse(name: str, shape: tuple[int, int]) -> Any:
        with h5py.File(path, "r") as file:
            parts = (file[name].get(part, np.zeros(0, int))[:] for part in ("data", "ir", "jc"))
            return _checked_sparse(scipy.sparse.csc_array(tuple(parts), shape))

    def dense(read: Hdf5Dataset, shape: Any, dtype: np.dtype, stored: Any, written: bool) -> Any:
        _require_written(written, math.prod(shape) * dtype.itemsize)
        return lazy_array(read, shape, dtype, stored, chunks)

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class")
        if name.startswith("#") or kind in (b"char", "char") or "MATLAB_empty" in item.attrs:
            return
        key = name if kind is None else name.replace("/", ".")
        if "MATLAB_sparse" in item.attrs:
            size = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            found[key] = Candidate(size, partial(sparse, name, size))
        elif isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in _NUMBERS:
            order = 1 if kind is None else -1
            shape, stored = item.shape[::order], item.chunks and item.chunks[::order]
            read = Hdf5Dataset(path, name, transposed=kind is not None)
            written = item.is_virtual or item.id.get_storage_size() > 0
            found[key] = Candidate(shape, partial(dense, read, shape, item.dtype, stored, written))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def matlab(path: Path, chunks: Any) -> Candidates:
    def walk(name: str, value: Any) -> Iterator[tuple[str, Candidate]]:
        if scipy.sparse.issparse(value):
            yield name, Candidate(value.shape, lambda: _checked_sparse(value))
        elif isinstance(value, np.ndarray) and value.dtype.kind in _NUMBERS:
            yield name, Candidate(value.shape, lambda: value)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].item())

    if scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] == 2:
        return hdf5(path, chunks)
    variables = scipy.io.loadmat(str(path), appendmat=False, spmatrix=False)
    return dict(
        item for name, value in variables.items() if name[:2] != "__" for item in walk(name, value)
    )

"""NumPy's and MATLAB's files. Each gives its matrices by name, to be opened once one is chosen."""

import math
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from dasknys._readers import hierarchies, limits
from dasknys._readers.found import Candidate, Candidates, Found
from dasknys._readers.on_disk import NUMBERS, RawFile, checked_sparse, lazy_array


def _npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    short = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if short else formats.read_array_header_2_0
    shape, column_major, dtype = read(file)
    if not dtype.hasobject:
        limits.require_held(math.prod(shape) * dtype.itemsize, size - file.tell())
    return shape, column_major, dtype


def npy(path: Path, chunks: Any) -> Candidates:
    with path.open("rb") as file:
        shape, column_major, dtype = _npy_header(file, path.stat().st_size)
        offset = file.tell()
    if dtype.kind not in NUMBERS:
        raise ValueError(f"it holds {dtype} data, and pickles are never loaded. Save numbers.")
    size: Any = (1, *shape)[-2:]
    read = RawFile(path, offset, size, dtype, column_major)
    return {"": Candidate(shape, lambda: Found(lazy_array(read, size, dtype, None, chunks)))}


def npz(path: Path, chunks: Any) -> Candidates:
    def member(name: str) -> np.ndarray:
        limits.require_memory(2 * sizes[name], f"its array {name!r}")
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    def sparse(shape: tuple[int, ...]) -> Found:
        limits.require_memory(2 * sum(sizes.values()), "its entries")
        limits.require_indexable(shape, math.prod(headers["data"][0]))
        return Found(checked_sparse(scipy.sparse.load_npz(path)))

    headers, sizes = {}, {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if entry.filename.endswith(".npy"):
                name = entry.filename.removesuffix(".npy")
                with archive.open(entry) as file:
                    headers[name], sizes[name] = _npy_header(file, entry.file_size), entry.file_size
    if {"format", "shape", "data"} <= headers.keys():
        size = tuple(map(int, member("shape")[:3]))
        return {"": Candidate(size, partial(sparse, size))}
    return {
        name: Candidate(shape, partial(lambda name: Found(member(name)), name))
        for name, (shape, _, dtype) in headers.items()
        if dtype.kind in NUMBERS
    }


def matlab(path: Path, chunks: Any) -> Candidates:
    def walk(name: str, value: Any) -> Iterator[tuple[str, Candidate]]:
        is_main = name == "Problem.A"
        if scipy.sparse.issparse(value):
            yield name, Candidate(value.shape, lambda: Found(checked_sparse(value)), is_main)
        elif isinstance(value, np.ndarray) and value.dtype.kind in NUMBERS:
            yield name, Candidate(value.shape, lambda: Found(value), is_main)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].item())

    if scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] == 2:
        return hierarchies.hdf5(path, chunks)
    claimed = scipy.io.whosmat(str(path), appendmat=False)
    dense = (shape for _, shape, kind in claimed if kind not in ("sparse", "logical"))
    limits.require_memory(8 * sum(map(math.prod, dense)), "its variables")
    variables = scipy.io.loadmat(str(path), appendmat=False, spmatrix=False)
    return dict(
        item for name, value in variables.items() if name[:2] != "__" for item in walk(name, value)
    )

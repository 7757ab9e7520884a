"""NumPy's archive of arrays, and SciPy's sparse matrix in one."""

import math
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy
import scipy.sparse

from dasknys._readers import limits
from dasknys._readers.binary.npy import header_of
from dasknys._readers.binary.on_disk import NUMBERS, checked_sparse
from dasknys._readers.found import Candidate, Candidates, Found
from dasknys._readers.options import Options


def is_one(members: Sequence[str]) -> bool:
    return all(name.endswith(".npy") for name in members)


def matrices(path: Path, options: Options) -> Candidates:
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
                    headers[name], sizes[name] = header_of(file, entry.file_size), entry.file_size
    if {"format", "shape", "data"} <= headers.keys():
        size = tuple(map(int, member("shape")[:3]))
        return {"": Candidate(size, partial(sparse, size))}
    return {
        name: Candidate(shape, partial(lambda name: Found(member(name)), name))
        for name, (shape, _, dtype) in headers.items()
        if dtype.kind in NUMBERS
    }

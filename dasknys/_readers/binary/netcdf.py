"""NetCDF-3, by SciPy."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from dasknys._readers import limits
from dasknys._readers.binary import hdf5
from dasknys._readers.binary.groups import all_of
from dasknys._readers.binary.packing import Packing
from dasknys._readers.found import Candidate, Candidates, Found, as_labels
from dasknys._readers.unpacking import start_of


def matrices(path: Path, chunks: Any) -> Candidates:
    if start_of(path).startswith(hdf5.START):  # as version 4 does
        return hdf5.matrices(path, chunks)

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
        matrix = packing.unpack(stored, all_of(stored.shape), repr(name))
        if labels is not None and labels.ndim == 2:
            labels = np.array([b"".join(characters) for characters in labels])
        return Found(matrix, None if labels is None else as_labels(labels))

    with opener() as file:
        shapes = {
            name: each.shape for name, each in file.variables.items() if each.typecode() != "c"
        }
    return {name: Candidate(shape, partial(dense, name)) for name, shape in shapes.items()}

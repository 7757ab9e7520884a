"""Open a matrix from a file."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import scipy.io
import scipy.sparse

from dasknys._errors import names_its_options
from dasknys._inputs.arguments import Chunks
from dasknys._inputs.matrix import Matrix
from dasknys._planning.planner import positive
from dasknys._readers import containers
from dasknys._readers.containers import Candidate, Candidates
from dasknys._readers.matrix_market import parse_matrix_market
from dasknys._readers.layout import parse_table
from dasknys._readers.text import read_text

Format = Literal["npy", "npz", "zarr", "hdf5", "mat", "mtx", "bin", "text"]
_EXTENSIONS = {
    "npy": [".npy"],
    "npz": [".npz"],
    "zarr": [".zarr"],
    "hdf5": [".h5", ".hdf5", ".hdf", ".he5"],
    "mat": [".mat"],
    "mtx": [".mtx", ".mm"],
    "bin": [".bin"],
    "text": [".csv", ".tsv", ".txt", ".tab", ".dat"],
}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n": "hdf5",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat",
    b"%%MatrixMarket": "mtx",
}
_CONTAINERS = {
    "npy": containers.npy,
    "npz": containers.npz,
    "zarr": containers.zarr,
    "hdf5": containers.hdf5,
    "mat": containers.matlab,
}
_DAMAGE = (
    OSError,
    EOFError,
    OverflowError,
    IndexError,
    KeyError,
    TypeError,
    zlib.error,
    zipfile.BadZipFile,
    scipy.io.matlab.MatReadError,
)


@names_its_options
def read_matrix(
    path: str | os.PathLike[str],
    *,
    format: Format | None = None,
    key: str | None = None,
    shape: tuple[int, int] | None = None,
    chunks: Chunks | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
    index: bool | None = None,
    skip_rows: int | None = None,
    encoding: str | None = None,
) -> da.Array:
    """Open the matrix in a file as a lazy Dask array. Sparse ones stay sparse. Never unpickles.

    Use it to pass a file to the other calls.

    `.npy`, `.bin`, Zarr, HDF5 and dense MATLAB v7.3 files are read block by block on the workers,
    which must see `path`. The other formats are read now, by this process.

    Parameters
    ----------
    format : "npy", "npz", "zarr", "hdf5", "mat", "mtx", "bin" or "text", if the name misleads.
    key : which matrix, in a file that holds several.
    shape : of a `.bin` file (headerless, column-major float64) that is not square.
    chunks : the Dask array's chunks.
    delimiter, decimal, encoding : of a text table. By default they are detected.
    header, index : whether a table has column labels and row labels. By default detected.
    skip_rows : how many lines at the top of a table to ignore.

    Examples
    --------
    >>> import dasknys as dn
    >>> import numpy as np
    >>> np.savetxt("table.csv", np.eye(2), delimiter=",", header="x,y", comments="")
    >>> dn.read_matrix("table.csv").compute()
    array([[1., 0.],
           [0., 1.]])
    """
    file = Path(path).expanduser().absolute()
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}. Check the path.")
    kind = format or _format_of(file)
    if kind not in _EXTENSIONS:
        raise ValueError(f"format must be one of {', '.join(_EXTENSIONS)}; got {format!r}.")
    layout = {
        "delimiter": delimiter,
        "decimal": decimal,
        "header": header,
        "index": index,
        "skip_rows": skip_rows,
    }
    table: dict[str, Any] = {name: value for name, value in layout.items() if value is not None}
    if table and kind != "text":
        raise ValueError(f"{next(iter(table))}= is for text tables, and {file} is read as {kind}.")
    if shape is not None:
        if kind != "bin" or np.shape(shape) != (2,):
            raise ValueError("shape= is (rows, columns), and only for a headerless .bin file.")
        shape = positive("shape[0]", shape[0]), positive("shape[1]", shape[1])

    try:
        if kind in _CONTAINERS:
            candidates = _CONTAINERS[kind](file, chunks)
        elif kind == "bin":
            candidates = containers.raw(file, chunks, shape)
        else:
            text = read_text(file, encoding)
            parsed = parse_matrix_market(text) if kind == "mtx" else parse_table(text, **table)
            candidates = {"": Candidate(parsed.shape, lambda: parsed)}
        A = _choose(candidates, key).open()
    except PermissionError:
        raise
    except ValueError as error:
        raise ValueError(f"Cannot read {file}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(
            f"Cannot read {file} as {kind} ({error}). It may be damaged; or pass format=."
        ) from error
    if isinstance(A, da.Array):
        return A
    matrix = Matrix(scipy.sparse.csr_array(A) if scipy.sparse.issparse(A) else A)
    rows, cols = matrix.shape
    height = max(256, (1 << 24) // cols, rows // 1024)
    blocks = matrix.in_row_blocks(height)
    return blocks if chunks is None else blocks.rechunk(chunks, method="tasks")


def _format_of(file: Path) -> str:
    if file.is_dir():
        return "zarr"
    with file.open("rb") as opened:
        start = opened.read(16)
    extension = Path(file.name.lower().removesuffix(".gz")).suffix
    by_content = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    by_name = (kind for kind, extensions in _EXTENSIONS.items() if extension in extensions)
    if kind := next(by_content, None) or next(by_name, None):
        return kind
    raise ValueError(
        f"Cannot tell the format of {file} from its name. Pass format= with one of "
        f"{', '.join(_EXTENSIONS)}."
    )


def _choose(candidates: Candidates, key: str | None) -> Candidate:
    def listed(names: Any) -> str:
        sizes = {name: " x ".join(map(str, candidates[name].shape)) for name in names}
        return ", ".join(
            f"{name!r} ({sizes[name]})" if name else sizes[name] for name in sorted(names)
        )

    matrices = [
        name for name, found in candidates.items() if len(found.shape) == 2 and all(found.shape)
    ]
    if not matrices:
        found = f" It holds: {listed(candidates)}." if candidates else ""
        raise ValueError(
            f"it holds no 2-D array of numbers (pickled objects are never loaded).{found}"
        )
    if key is not None:
        for spelling in (key, key.strip("/"), key.strip("/").replace("/", ".")):
            if spelling in matrices:
                return candidates[spelling]
        raise ValueError(f"it has no matrix {key!r}. It holds: {listed(matrices)}. Correct key=.")
    if "Problem.A" in matrices:
        return candidates["Problem.A"]
    # MATLAB stores scalars and vectors as matrices too.
    proper = [name for name in matrices if min(candidates[name].shape) > 1] or matrices
    if len(proper) > 1:
        raise ValueError(f"it holds several matrices: {listed(proper)}. Pick one with key=.")
    return candidates[proper[0]]

"""From a path to its reader, and from whatever goes wrong to an error that names the file."""

import csv
import struct
import tempfile
import tokenize
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.io
from scipy.spatial.distance import squareform

from dasknys._readers import formats, limits, unpacking
from dasknys._readers.binary import hdf5, matlab, netcdf, npy, npz, raw, zarr
from dasknys._readers.fields import matrix_market
from dasknys._readers.found import Found, choose, condensed_advice, condensed_side
from dasknys._readers.options import Options
from dasknys._readers.tables import delimited, excel, parquet
from dasknys._readers.text import lines

_CONTAINERS = {
    "npy": npy.npy,
    "npz": npz.npz,
    "mat": matlab.matlab,
    "zarr": zarr.zarr,
    "hdf5": hdf5.hdf5,
    "netcdf": netcdf.netcdf,
}
_SINGLE = {"bin": raw.read, "parquet": parquet.parquet, "excel": excel.excel}
# What the formats' libraries raise for a damaged file. Our own parsing raises only ValueError.
_DAMAGE = (
    OSError, EOFError, OverflowError, LookupError, TypeError, SyntaxError, RuntimeError,
    AttributeError, csv.Error, struct.error, tokenize.TokenError, zlib.error, zipfile.BadZipFile,
    scipy.io.matlab.MatReadError,
)  # fmt: skip


def find_matrix(file: Path, options: Options) -> Found:
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}. Check the path.")
    try:
        return _in_its_shape(_found(file, options), options.shape)
    except PermissionError:
        raise
    except ValueError as error:
        kind = type(error) if isinstance(error, limits.TooLargeError) else ValueError
        raise kind(f"Cannot read {file}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(
            f"Cannot read {file} ({error}). It may be damaged; or pass format=."
        ) from error


def _found(file: Path, options: Options) -> Found:
    if file.is_dir():
        return _from_disk(file, options.format or formats.format_of_folder(file), options)
    start = formats.start_of(file)
    kind = _kind(file.name, start, options)
    if unpacking.is_zip(start) and (own := formats.format_of_archive(file)):
        return _from_disk(file, own, options)
    # Raw numbers can begin with any bytes.
    is_raw = kind == "bin" and file.suffix.lower() not in (".gz", ".bz2", ".xz", ".zip")
    inner = None if is_raw else unpacking.unpacked(file, start, options.key)
    if inner is None:
        if kind in _CONTAINERS or kind in _SINGLE:
            return _from_disk(file, kind, options)
        limits.require_memory(4 * file.stat().st_size, "reading it as text")
        return _from_text(file.read_bytes(), kind, options)

    options = replace(options, key=None) if inner.by_key else options
    kind = _kind(inner.name, inner.data[:512], options)
    if kind not in _CONTAINERS and kind not in _SINGLE:
        return _from_text(inner.data, kind, options)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "unpacked")
        copy.write_bytes(inner.data)
        found = _from_disk(copy, kind, options)
        return replace(found, matrix=_in_memory(found.matrix))


def _kind(name: str, start: bytes, options: Options) -> str:
    is_raw = options.dtype is not None or options.order is not None
    kind = options.format or formats.format_of(name, start) or ("bin" if is_raw else "text")
    return "hdf5" if kind == "netcdf" and start.startswith(b"\x89HDF") else kind


def _from_disk(file: Path, kind: str, options: Options) -> Found:
    options.require_suited_to(kind)
    if kind in _CONTAINERS:
        return choose(_CONTAINERS[kind](file, options.chunks), options.key, options.shape).open()
    if kind not in _SINGLE:
        raise ValueError(f"it is a folder, and {kind} is a format of files. Correct format=.")
    if kind != "excel":
        _require_no_key(options)
    return _SINGLE[kind](file, replace(options, format=None) if options.format == kind else options)


def _from_text(data: bytes, kind: str, options: Options) -> Found:
    data = lines.decoded(data, options.encoding)
    kind = "mtx" if options.format is None and matrix_market.is_one(data) else kind
    options.require_suited_to(kind)
    _require_no_key(options)
    if kind == "mtx":
        return Found(matrix_market.read(data))
    return delimited.from_lines(lines.lines_of(data, options.skip_rows or 0), options)


def _require_no_key(options: Options) -> None:
    if options.key:
        raise ValueError(f"it has no matrix {options.key!r}, but only one. Leave key= out.")


def _in_its_shape(found: Found, shape: tuple[int, int] | None) -> Found:
    """Expand a condensed vector if `shape` asks for that."""
    own, side = found.matrix.shape, condensed_side(found.matrix.shape)
    if not all(own):
        raise ValueError(f"its matrix is empty, with shape {own}.")
    if side and shape == (side, side):
        limits.require_memory(2 * side * side * found.matrix.dtype.itemsize, "its square matrix")
        return Found(squareform(np.ravel(_in_memory(found.matrix)), checks=False))
    if shape not in (None, own):
        raise ValueError(f"its matrix has shape {own}, and not {shape}. Leave shape= out.")
    if side and side > 3 and not shape and not found.labels and not found.notes:
        found.guesses.append(f"there is only a vector. {condensed_advice(side).rstrip('.')}")
    return found


def _in_memory(matrix: da.Array | np.ndarray) -> np.ndarray:
    return matrix.compute(scheduler="sync") if isinstance(matrix, da.Array) else matrix

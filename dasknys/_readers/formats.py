"""Tell a file's format, and take off its compression."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from dasknys._readers import limits
from dasknys._readers.found import some

_EXTENSIONS = {
    "npy": [".npy"],
    "npz": [".npz"],
    "zarr": [".zarr"],
    "hdf5": [".h5", ".hdf5", ".hdf", ".he5", ".h5ad"],
    "netcdf": [".nc"],
    "mat": [".mat"],
    "mtx": [".mtx", ".mm"],
    "bin": [".bin", ".raw"],
    "parquet": [".parquet"],
    "excel": [".xlsx", ".xlsm"],
}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n": "hdf5",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat",
    b"%%MatrixMarket": "mtx",
    b"PAR1\x15": "parquet",
}
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh\d(1AY|\x17rE)": bz2,
    rb"\xfd7zXZ": lzma,
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an Excel file of the old kind, or one with a password. Save it as .xlsx",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    rb"CDF\x05": "NetCDF's CDF-5. Convert it with nccopy -k nc4",
    rb"(?s).{257}ustar": "a tar archive. Unpack it, and pass the file with the matrix",
    rb"(?s)PK\x03\x04.{26}mimetype": "an OpenDocument file. Save it as .xlsx or .csv",
}
_START = 512


class Unpacked(NamedTuple):
    name: str
    data: bytes
    # Whether the key was used up to pick it from an archive.
    by_key: bool = False


def format_of(name: str, start: bytes) -> str | None:
    """By the first bytes, else by the extension. None if neither tells, as for text."""
    for pattern, what in _UNSUPPORTED.items():
        if re.match(pattern, start):
            raise ValueError(f"it is {what}.")
    by_content = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    extension = Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
    by_name = (kind for kind, extensions in _EXTENSIONS.items() if extension in extensions)
    kind = next(by_content, None) or next(by_name, None)
    # FSL, Octave and phylogenetic tools give that name to text.
    is_text = bool(re.fullmatch(rb"(?!MATLAB)[\t\n\r -~]+", start))
    return None if kind == "mat" and is_text else kind


def format_of_folder(folder: Path) -> str:
    is_zarr = any((folder / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
    return "parquet" if not is_zarr and any(folder.glob("*.parquet")) else "zarr"


def format_of_archive(file: Path) -> str | None:
    """Of a zip file that is a format of its own, and not a wrapping."""
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if any(PurePosixPath(name).name in ("zarr.json", ".zarray") for name in names):
        raise ValueError("it is a zipped Zarr store. Unzip it, and pass the folder.")
    if "xl/workbook.xml" in names:
        return "excel"
    return "npz" if all(name.endswith(".npy") for name in names) else None


def start_of(file: Path) -> bytes:
    with file.open("rb") as opened:
        return opened.read(_START)


def is_zip(start: bytes) -> bool:
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def unpacked(file: Path, start: bytes, key: str | None) -> Unpacked | None:
    """None if it is not compressed."""
    size = file.stat().st_size
    try:
        for pattern, library in _COMPRESSIONS.items():
            if re.match(pattern, start):
                with library.open(file) as stream:
                    return Unpacked(file.name, _bounded(stream, size))
        if is_zip(start):
            with zipfile.ZipFile(file) as archive:
                member, by_key = _member(archive, key)
                limits.require_unpackable(member.file_size, size)
                with archive.open(member) as stream:
                    return Unpacked(member.filename, _bounded(stream, size), by_key)
    # RuntimeError is for a password.
    except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"it cannot be unpacked ({error}). Copy or pack it again.") from None
    return None


def _member(archive: zipfile.ZipFile, key: str | None) -> tuple[zipfile.ZipInfo, bool]:
    clutter = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/$", re.I)
    if key in archive.namelist():
        return archive.getinfo(key), True  # type: ignore[arg-type]
    members = [each for each in archive.infolist() if not clutter.search(each.filename)]
    if len(members) != 1:
        names = some([repr(each.filename) for each in members], 30) or "nothing"
        raise ValueError(f"it is an archive of {names}. Pick one file with key=.")
    return members[0], False


def _bounded(stream: IO[bytes], packed: int) -> bytes:
    parts, size = [], 0
    while part := stream.read(16 << 20):
        size += len(part)
        limits.require_unpackable(size, packed)
        parts.append(part)
    return b"".join(parts)

"""Tell a file's format, and take off its compression."""

import re
import zipfile
from pathlib import Path, PurePosixPath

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
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an Excel file of the old kind, or one with a password. Save it as .xlsx",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    rb"CDF\x05": "NetCDF's CDF-5. Convert it with nccopy -k nc4",
    rb"(?s).{257}ustar": "a tar archive. Unpack it, and pass the file with the matrix",
    rb"(?s)PK\x03\x04.{26}mimetype": "an OpenDocument file. Save it as .xlsx or .csv",
}
_START = 512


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

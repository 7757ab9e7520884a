"""Labels that a field keeps in small files beside the matrix."""

import re
from pathlib import Path

from dasknys._readers import limits, unpacking
from dasknys._readers.found import Found
from dasknys._readers.text.lines import decoded


def rows_of(file: Path) -> list[list[str]]:
    """The cells of each line, between tabs or else spaces."""
    limits.require_memory(20 * file.stat().st_size, f"its side file {file.name}")
    inner = unpacking.unpacked(file, unpacking.start_of(file), None)
    lines = decoded(inner.data if inner else file.read_bytes(), None).decode().split("\n")
    return [line.split("\t" if "\t" in line else None) for line in lines if line.strip()]


def people_of(matrix: Path) -> list[str] | None:
    """The IIDs that PLINK and GCTA write to NAME.id."""
    side = matrix.with_name(re.sub(r"(\.N)?\.(gz|bin)$", "", matrix.name) + ".id")
    if not side.is_file():
        return None
    return [row[:2][-1].strip() for row in rows_of(side) if row[0] not in ("#FID", "#IID")]


def add_labels(found: Found, file: Path) -> None:
    if found.labels or found.column_labels:
        return
    if people := people_of(file):
        if found.matrix.shape == (len(people),) * 2:
            found.labels = found.column_labels = people
        else:
            found.guesses.append(f"its .id file is not used, as it has {len(people):,} names")
    elif prefix := re.fullmatch(r"(.*)matrix\.mtx(\.gz)?", file.name):
        _add_those_of_10x(found, file.parent, prefix[1])


def matrix_of_10x(folder: Path) -> Path | None:
    return _first(folder, "matrix.mtx")


def _add_those_of_10x(found: Found, folder: Path, prefix: str) -> None:
    genes = _first(folder, f"{prefix}features.tsv") or _first(folder, f"{prefix}genes.tsv")
    cells = _first(folder, f"{prefix}barcodes.tsv")
    if not (genes and cells):
        return
    # A gene's name follows its identifier.
    names, barcodes = [row[:2][-1] for row in rows_of(genes)], [row[0] for row in rows_of(cells)]
    if found.matrix.shape == (len(names), len(barcodes)):
        found.labels, found.column_labels, found.has_samples_in_columns = names, barcodes, True
    elif found.matrix.shape == (len(barcodes), len(names)):
        found.labels, found.column_labels = barcodes, names
    else:
        found.guesses.append(f"{genes.name} and {cells.name} are not used, as they do not fit it")


def _first(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)

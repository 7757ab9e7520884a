"""Harwell-Boeing and Rutherford-Boeing files. SciPy's reader takes only unsymmetric real ones."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from dasknys._readers import limits
from dasknys._readers.binary.on_disk import checked_sparse
from dasknys._readers.found import Found
from dasknys._readers.options import Options
from dasknys._readers.text.lines import Text

_KIND = re.compile(r"\s*([RIPC])([USRZH])([AE])\s+(\d+)\s+(\d+)\s+(\d+)(\s+\d+)?\s*", re.I)
# Fortran's, as in (16I5) or (1P,4E20.12): how many fields a line has, and their width.
_FORMAT = re.compile(r"\((?:[-+]?\d+P\s*,?\s*)?(\d*)\s*\(?(?:\d+P)?[IEDFG]S?(\d+)", re.I)


def is_one(text: Text) -> bool:
    top = text.data[:600].decode(errors="replace").split("\n")
    return len(top) > 4 and bool(_KIND.fullmatch(top[2])) and "(" in top[3]


def read(text: Text, options: Options) -> Found:
    if not is_one(text):
        raise ValueError("it has no Harwell-Boeing header in its first four lines. Check format=.")
    lines = iter(text.data.decode().split("\n"))
    _, counts, kind, formats = itertools.islice(lines, 4)
    field, symmetry, form, *sizes = _KIND.fullmatch(kind.upper()).groups()[:6]  # type: ignore[union-attr]
    m, n, entries = map(int, sizes)
    if field == "C" or form == "E":
        raise ValueError("it is complex, or in finite elements. Save it real and assembled.")
    limits.require_indexable((m, n), entries)
    if any(map(int, counts.split()[4:5])):
        next(lines)  # It describes right-hand sides, which follow the matrix.
    widths = [int(width) for _, width in _FORMAT.findall(formats)]
    if len(widths) < 2 + (field != "P"):
        raise ValueError("line 4 lacks a Fortran format such as (16I5). Correct it.")
    starts, rows = (
        _numbers(lines, count, width) - 1
        for count, width in zip((n + 1, entries), widths, strict=False)
    )
    values = np.ones(entries) if field == "P" else _numbers(lines, entries, widths[2])
    matrix = checked_sparse(
        scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), (m, n))
    )
    if symmetry in "SHZ":
        mirror = scipy.sparse.tril(matrix, -1).T + scipy.sparse.triu(matrix, 1).T
        matrix = matrix + mirror * (-1 if symmetry == "Z" else 1)
    return Found(matrix)


def _numbers(lines: Iterator[str], count: int, width: int) -> np.ndarray:
    """Fields may touch; and some programs write them narrower than they say."""
    found: list[float] = []
    while len(found) < count:
        line = next(lines, None)
        if line is None:
            raise ValueError(
                "it ends before all the entries that its header counts. Copy it again."
            )
        words = line.split()
        if any(len(word) > width or word.count(".") > 1 for word in words):
            words = [line[left : left + width] for left in range(0, len(line.rstrip()), width)]
        try:
            found += map(_number, words)
        except ValueError:
            raise ValueError(f"{line[:80]!r} is not a line of numbers. Correct it.") from None
    if len(found) > count or not np.isfinite(found).all():
        raise ValueError(
            "its entries are not the finite numbers that its header counts. Correct it."
        )
    return np.array(found)


def _number(word: str) -> float:
    """Fortran may write D for E, or leave it out."""
    return float(re.sub(r"[Dd]|(?<=\d)(?=[-+])", "E", word))

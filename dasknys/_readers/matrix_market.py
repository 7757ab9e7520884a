"""Matrix Market files. SciPy reads them, once they are known to be ones that it reads rightly.

It takes "1,5" for 1, ignores extra fields, and allocates whatever a header claims.
"""

import io
import re
from typing import Any

import scipy.io
import scipy.sparse
from distributed.system import MEMORY_LIMIT

from dasknys._running.memory import require_room

_INTEGER = r"[+-]?[0-9]+"
_REAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_VALUES = {"real": [_REAL], "double": [_REAL], "integer": [_INTEGER], "pattern": []}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


def parse_matrix_market(text: str) -> Any:
    text = text.replace("\xa0", " ")
    banner = re.match(
        r"\s*%%?MatrixMarket[ \t]+matrix[ \t]+(\S+)[ \t]+(\S+)[ \t]+(\S+)", text, re.I
    )
    form, field, symmetry = (word.lower() for word in banner.groups()) if banner else ("",) * 3
    if field == "complex":
        raise ValueError("it is complex, and only real matrices are supported. Save its real part.")
    if form not in ("coordinate", "array") or field not in _VALUES or symmetry not in _SYMMETRIES:
        raise ValueError(
            "line 1 is not a banner such as '%%MatrixMarket matrix coordinate real general'. "
            "Add one, or pass format='text' for a plain table."
        )
    sparse = form == "coordinate"
    # Comments are blanked, not removed, so that line numbers hold.
    text = re.sub(r"(?m)^[ \t]*%.*$", "", text)
    sizes = re.compile(r"\S.*").search(text)
    if sizes is None:
        raise ValueError("it ends before the line that gives the matrix's size.")
    _require_fields(text, sizes.start(), sizes.end(), [r"[0-9]+"] * (2 + sparse))
    _require_fields(text, sizes.end(), len(text), [r"[0-9]+"] * (2 * sparse) + _VALUES[field])

    rows, cols, *count = map(int, sizes[0].split())
    stored = {"general": rows * cols, "skew-symmetric": rows * (rows - 1) // 2}
    claimed = count[0] if sparse else stored.get(symmetry, rows * (rows + 1) // 2)
    body = text[sizes.end() :]
    found = sum(1 for _ in re.finditer(r"\S.*", body))
    if found != claimed:
        raise ValueError(
            f"its header claims {claimed:,} entries, and it holds {found:,}. "
            "Copy the file again, or correct the header."
        )
    if symmetry != "general" and rows != cols:
        raise ValueError(f"it is {symmetry} but {rows} x {cols}. Correct the header.")
    require_room(
        8 * max(rows, cols),
        MEMORY_LIMIT,
        f"The index of a {rows:,} x {cols:,} matrix",
        "Check the header.",
    )

    padding = "%\n" * (text.count("\n", 0, sizes.start()) - 1)
    body = re.sub(r"(?<![eE])\+", "", body.translate(str.maketrans("dD", "ee")))
    clean = f"%%MatrixMarket matrix {form} {field} {symmetry}\n{padding}{sizes[0]}{body}\n"
    matrix = scipy.io.mmread(io.BytesIO(clean.encode()), spmatrix=False)
    if not sparse:
        return matrix
    summed = scipy.sparse.csr_array(matrix)
    if symmetry != "general" and summed.nnz != matrix.nnz:
        raise ValueError(
            f"it is {symmetry} but gives some entries twice, or in both triangles. Keep one "
            "triangle, or change the banner to 'general'."
        )
    return summed


def _require_fields(text: str, start: int, stop: int, patterns: list[str]) -> None:
    good = r"[ \t]+".join(patterns)
    bad = re.compile(rf"^(?![ \t]*(?:{good})?[ \t]*$).*", re.M)
    if found := bad.search(text, text.rfind("\n", 0, start + 1) + 1, stop):
        fields = found[0].split()
        pairs = enumerate(zip(patterns, fields, strict=False), 1)
        column = next(
            (k for k, (pattern, field) in pairs if not re.fullmatch(pattern, field)), None
        )
        problem = (
            f", column {column} holds {fields[column - 1][:40]!r}, which is not a number of the "
            "declared kind"
            if column
            else f" has {len(fields)} fields and should have {len(patterns)}"
        )
        raise ValueError(f"line {text.count(chr(10), 0, found.start()) + 1}{problem}. Correct it.")

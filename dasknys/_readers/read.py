"""Open a matrix from a file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import dask.array as da
import scipy.sparse
from numpy.typing import DTypeLike

from dasknys._errors import names_its_options, warn
from dasknys._inputs.arguments import Chunks
from dasknys._inputs.matrix import Matrix, Origin
from dasknys._readers.opening import find_matrix
from dasknys._readers.options import Options


@names_its_options
def read_matrix(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    key: str | None = None,
    shape: tuple[int, int] | None = None,
    chunks: Chunks | None = None,
    dtype: DTypeLike | None = None,
    order: Literal["C", "F"] | None = None,
    columns: Sequence[str | int] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
    index: bool | None = None,
    diagonal: bool | None = None,
    skip_rows: int | None = None,
    encoding: str | None = None,
) -> da.Array:
    """Open the matrix in a file as a lazy Dask array. Sparse ones stay sparse. Never unpickles.

    Use it to pass a file to the other calls. Its row labels go with it, into their results.

    `.npy`, raw, Zarr and dense HDF5 files are read block by block on the workers, which must see
    `path`. The other formats, and compressed files, are read now, by this process. A warning says
    so if columns are left out, or numbers taken as labels.

    Parameters
    ----------
    format : if the name and the content mislead. "pairs" is a list of two labels and a value, and
        "edges" one in which absent pairs are zeros.
    key : which matrix, sheet or member, in a file that holds several.
    shape : of a raw file that is not square, or of the matrix behind a condensed vector.
    chunks : the Dask array's chunks.
    dtype, order : of a raw file. By default float64, column by column ("F").
    columns : those of a table to take, by name or by position from 0. By default its numeric ones.
    delimiter, decimal, encoding : of a text table. By default they are detected.
    header, index : whether a table has column labels and row labels. By default detected.
    diagonal : whether a triangle has it. By default detected.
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
    options = Options.of(locals())
    file = Path(path).expanduser().absolute()
    found = find_matrix(file, options)
    if found.guesses:
        warn(f"In {file}, {'; '.join(found.guesses)}.")
    labels = tuple(found.labels) if found.labels else None
    source = {"name": file.name, "options": options.given(), "notes": found.notes + found.guesses}
    A = found.matrix
    if isinstance(A, da.Array):
        return Origin(labels=labels, file=source).attach(A)
    matrix = Matrix(scipy.sparse.csr_array(A) if scipy.sparse.issparse(A) else A)
    # For a sparse matrix, `size` counts the stored entries.
    rows, entries = matrix.shape[0], max(1, matrix.array.size)
    blocks = matrix.in_row_blocks(max(256, (rows << 24) // entries, rows // 1024))
    if chunks is None:
        return Origin(matrix, labels=labels, file=source).attach(blocks)
    return Origin(labels=labels, file=source).attach(blocks.rechunk(chunks, method="tasks"))


@names_its_options
def read_labels(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    key: str | None = None,
    shape: tuple[int, int] | None = None,
    chunks: Chunks | None = None,
    dtype: DTypeLike | None = None,
    order: Literal["C", "F"] | None = None,
    columns: Sequence[str | int] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
    index: bool | None = None,
    diagonal: bool | None = None,
    skip_rows: int | None = None,
    encoding: str | None = None,
) -> list[str] | None:
    """The labels of the rows that `read_matrix` gives for the same arguments, or None.

    Use it to name the rows of a result.

    Examples
    --------
    >>> import dasknys as dn
    >>> from pathlib import Path
    >>> _ = Path("table.csv").write_text("tree,height,girth\\nash,20,1.5\\nyew,9,2.5\\n")
    >>> dn.read_labels("table.csv")
    ['ash', 'yew']
    """
    options = Options.of(locals())
    labels = find_matrix(Path(path).expanduser().absolute(), options).labels
    return list(labels) if labels else None

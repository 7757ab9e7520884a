"""A user's container as the array that the other calls would see."""

import dask.array as da

from dasknys._blocks.arrays import Block
from dasknys._errors import names_its_options
from dasknys._inputs.following import attach
from dasknys._inputs.matrices import matrix_of
from dasknys._inputs.matrix import MatrixLike


@names_its_options
def as_array(A: MatrixLike) -> Block:
    """The 2-D array inside a DataFrame, a DataArray or an AnnData object, with nothing loaded.

    Use it to work on the entries yourself, or to spare several calls the read with which each
    would learn a Dask DataFrame's lengths. It is a Dask array if A is lazy or on disk, and then
    its labels go with it into the other calls.

    Examples
    --------
    >>> import dasknys as dn
    >>> dn.as_array([[1, 2], [3, 4]]).shape
    (2, 2)
    """
    if isinstance(A, da.Array):
        return A
    matrix = matrix_of(A)
    if not matrix.is_dask:
        return matrix.array
    # A step of its own, so that the labels do not stick to the container's array.
    own = matrix.array.map_blocks(_same, meta=matrix.like)
    return attach(matrix.origin.copied(), own)


def _same(block: Block) -> Block:
    return block

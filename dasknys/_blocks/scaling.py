"""What `pca` does to the entries of a block as they are read: shift, scale, and fill the gaps."""

from typing import NamedTuple

import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import DOUBLE, Block


class Scaling(NamedTuple):
    """`means` and `weights` have an entry for each column of the block, or each of its rows."""

    means: Block
    weights: Block
    # Whether there are NaNs, which stand for the mean.
    fills: bool
    # Whether all of the matrix is sparse. It is then not shifted, and is centred after a product.
    is_sparse: bool
    of_rows: bool

    def of_columns(self, cols: slice) -> "Scaling":
        if self.of_rows:
            return self
        return self._replace(means=self.means[:, cols], weights=self.weights[:, cols])

    def applied(self, block: Block, dtype: np.dtype) -> Block:
        """A new block, so pass a small one."""
        if self.is_sparse:
            return self._applied_to_sparse(block, dtype)
        xp, block = arrays.namespace(self.means), arrays.cast(arrays.dense(block), DOUBLE)
        entries = (block - self.means) * self.weights
        return arrays.cast(
            xp.where(xp.isnan(entries), 0.0, entries) if self.fills else entries, dtype
        )

    def _applied_to_sparse(self, block: Block, dtype: np.dtype) -> Block:
        own: Block = arrays.to_host(block).astype(DOUBLE)
        if self.fills:
            own.sum_duplicates()
        means, weights = (arrays.to_host(each).ravel() for each in (self.means, self.weights))
        places = positions(own, axis=0 if self.of_rows else 1)
        if self.fills:
            gaps = np.isnan(own.data)
            own.data[gaps] = means[places[gaps]]
        own.data *= weights[places]
        own = own.astype(dtype, copy=False)
        return own if arrays.on_host(block) else type(block)(own)


def positions(block: Block, axis: int) -> np.ndarray:
    """The row, or the column, of each stored entry of a sparse block on the host."""
    if (block.format == "csr") == axis:
        return block.indices.astype(np.intp)
    return np.repeat(np.arange(block.shape[axis]), np.diff(block.indptr))

"""A few whole rows of a tall matrix, ready to be multiplied twice while they are in the cache."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dasknys._blocks import arrays, compiling
from dasknys._blocks.arrays import DOUBLE, Block
from dasknys._blocks.scaling import Scaling
from dasknys._blocks.sparse.windows import Window

# Entries in a dense panel, and the fewest rows, which keep its products' overheads small.
_HOST_ENTRIES, _DEVICE_ENTRIES, _FEWEST_ROWS = 1 << 19, 1 << 25, 512
# Adding a panel's Gram matrix to the total costs as much as a hundred of its rows.
_GRAM_ROWS = 6144
# A sparse panel's entries for each column, which pay for packing that column's row of the operand.
_ENTRIES_A_COLUMN, _FEWEST_SPARSE_ROWS, _MOST_SPARSE_ROWS = 384, 1 << 13, 1 << 16
# The entries of a row, or the rows, whose mean is taken for that of all.
_SAMPLE = 16
_WORTH_COMPILING = 1 << 24


class Part(NamedTuple):
    """A block, and the columns of the matrix that it has."""

    cols: slice
    block: Block


class Offset(NamedTuple):
    """What is taken from a dense panel as it is read, before a product could round it in.

    It need only be near the means: centring removes any offset, afterwards.
    """

    # One for each column; or with `of_rows`, each row finds its own.
    columns: Block = None
    of_rows: bool = False
    # What is left is then divided by this.
    unit: float = 1.0


def rough_means(block: Block, dtype: np.dtype) -> Block:
    """Of the columns, as a row. Exact for a constant column, which so becomes exactly zero."""
    sample = arrays.cast(block[:: math.ceil(block.shape[0] / _SAMPLE), :], dtype)
    first = sample[:1, :]
    with arrays.quietly():
        return first + arrays.namespace(sample).sum(sample - first, axis=0) / sample.shape[0]


def heights(parts: Sequence[Part], threads: int, *, for_gram: bool, fills: bool) -> list[slice]:
    """Cut whole rows into panels: as many for each thread, unless there are few."""
    blocks, n = [part.block for part in parts], parts[-1].cols.stop
    rows = blocks[0].shape[0]
    if not all(map(arrays.is_sparse, blocks)):
        entries = _HOST_ENTRIES if arrays.on_host(blocks[0]) else _DEVICE_ENTRIES
        height = max(entries // n, _GRAM_ROWS if for_gram else _FEWEST_ROWS)
    elif not arrays.on_host(blocks[0]):
        height = max(_DEVICE_ENTRIES // n, _FEWEST_ROWS) if for_gram else 1 << 20
    elif any(block.format == "csc" and not block.has_sorted_indices for block in blocks):
        # Each such panel has to look at every entry of the block.
        height = max(rows // 16, _GRAM_ROWS)
    else:
        in_a_row = max(1, sum(block.nnz for block in blocks) / rows)
        height = min(
            max(int(_ENTRIES_A_COLUMN * n / in_a_row), _FEWEST_SPARSE_ROWS), _MOST_SPARSE_ROWS
        )
        if for_gram or fills:  # and so is copied
            height = min(height, math.ceil(max(_HOST_ENTRIES, 8 * n) / in_a_row))
    count = math.ceil(rows / height)
    count = count if count == 1 else threads * math.ceil(count / threads)
    return arrays.runs(rows, math.ceil(rows / count))


class Panel(abc.ABC):
    """Its products are in `dtype`, and the totals that they are added to in float64."""

    def __init__(self, parts: Sequence[Part], rows: slice, dtype: np.dtype) -> None:
        self._parts, self._rows, self._dtype = parts, rows, dtype
        self.shape = rows.stop - rows.start, parts[-1].cols.stop

    @abc.abstractmethod
    def times(self, X: Block) -> Block: ...

    @abc.abstractmethod
    def add_transposed_times(self, Y: Block, total: Block) -> None: ...

    @abc.abstractmethod
    def add_gram(self, total: Block) -> None:
        """Add a matrix whose symmetric part is PᵀP."""

    def add_column_sums(self, total: Block) -> None:
        ones = arrays.zeros((self.shape[0], 1), self._dtype, total) + 1.0
        self.add_transposed_times(ones, total)

    def is_finite(self) -> bool:
        """Whether A's own entries are. This is slow, so ask only once a product is not."""
        blocks = (block[self._rows, :] for _, block in self._parts)
        entries = (block.data if arrays.is_sparse(block) else block for block in blocks)
        return all(math.isfinite(arrays.largest(each)) for each in entries)


class Reader:
    """Makes one thread's panels. Each dense one takes the place of the last."""

    def __init__(self, offset: Offset, dtype: np.dtype, entries: int) -> None:
        """`entries` are those of the whole pass."""
        self._offset, self._dtype, self._room = offset, dtype, np.empty(0, dtype)
        self._compiles = entries >= _WORTH_COMPILING and compiling.pays(entries)

    def panel(self, parts: Sequence[Part], rows: slice, scaling: Scaling | None) -> Panel:
        """A `scaling` of these rows takes the place of the offset's shift."""
        is_sparse = all(arrays.is_sparse(part.block) for part in parts)
        if scaling and scaling.is_sparse:
            return _ScaledSparsePanel(parts, rows, self._dtype, self._offset.unit, scaling)
        if is_sparse and not scaling and self._offset.columns is None:
            return _SparsePanel(parts, rows, self._dtype, self._offset.unit)
        own = [Part(cols, arrays.dense(block[rows, :])) for cols, block in parts]
        entries = self._scaled(own, scaling) if scaling else self._shifted(own)
        if self._offset.unit != 1:
            entries /= self._offset.unit
        return _DensePanel(parts, rows, self._dtype, entries)

    def _shifted(self, parts: Sequence[Part]) -> Block:
        columns, of_rows, _ = self._offset
        first, exact = parts[0].block, self._exact(parts)
        shifts = [arrays.zeros((1, block.shape[1]), exact, block) for _, block in parts]
        if of_rows:
            shifts = [rough_means(first.T, exact).T] * len(parts)
        elif columns is not None:
            shifts = [arrays.cast(columns[:, cols], exact) for cols, _ in parts]
        pairs = zip(parts, shifts, strict=True)
        if not arrays.on_host(first):
            shifted = (arrays.cast(block, exact) - shift for (_, block), shift in pairs)
            return arrays.concatenate([arrays.cast(each, self._dtype) for each in shifted], 1)
        entries = self._room_for(first, parts[-1].cols.stop)
        for (cols, block), shift in pairs:
            if not self._by_compiled_code(block, shift, None, entries, cols):
                np.subtract(block, shift, out=entries[:, cols], dtype=exact, casting="same_kind")
        return entries

    def _scaled(self, parts: Sequence[Part], scaling: Scaling) -> Block:
        if not arrays.on_host(parts[0].block):
            blocks = [scaling.of_columns(cols).applied(block, self._dtype) for cols, block in parts]
            return arrays.concatenate(blocks, 1)
        entries, exact = self._room_for(parts[0].block, parts[-1].cols.stop), self._exact(parts)
        for cols, block in parts:
            own = scaling.of_columns(cols)
            shift, weights = own.means.astype(exact), own.weights.astype(exact)
            if not self._by_compiled_code(block, shift, weights, entries, cols):
                entries[:, cols] = own.applied(block, self._dtype)
        return entries

    def _exact(self, parts: Sequence[Part]) -> np.dtype:
        """The subtraction must see all of A's digits, even where the panel keeps fewer."""
        block = parts[0].block
        return np.result_type(block.dtype, self._dtype) if arrays.on_host(block) else DOUBLE

    def _by_compiled_code(
        self, block: np.ndarray, shift: np.ndarray, weights: Block, panel: np.ndarray, cols: slice
    ) -> bool:
        if not self._compiles:
            return False
        from dasknys._blocks.simd import shifting

        if possible := shifting.can_take(block, panel):
            shifting.subtract(block, shift, weights, panel, cols)
        return possible

    def _room_for(self, block: np.ndarray, n: int) -> np.ndarray:
        """In the block's own order. Under a Nanny's settings of malloc, new memory is slow."""
        if self._room.size < len(block) * n:
            self._room = np.empty(len(block) * n, self._dtype)
        by_rows = abs(block.strides[1]) <= abs(block.strides[0])
        return self._room[: len(block) * n].reshape((len(block), n), order="C" if by_rows else "F")


class _DensePanel(Panel):
    def __init__(self, parts: Sequence[Part], rows: slice, dtype: np.dtype, entries: Block) -> None:
        super().__init__(parts, rows, dtype)
        self._entries = entries

    def times(self, X: Block) -> Block:
        if isinstance(self._entries, np.ndarray) and self._entries.flags.f_contiguous:
            # A fifth faster in OpenBLAS.
            return (X.T @ self._entries.T).T
        return self._entries @ X

    def add_transposed_times(self, Y: Block, total: Block) -> None:
        total += self._entries.T @ Y

    def add_gram(self, total: Block) -> None:
        total += self._entries.T @ self._entries


class _SparsePanel(Panel):
    """Its entries stay as they are, so `unit` divides the vectors."""

    def __init__(self, parts: Sequence[Part], rows: slice, dtype: np.dtype, unit: float) -> None:
        super().__init__(parts, rows, dtype)
        self._unit = unit
        self._windows = [Part(cols, _window(block, rows, dtype)) for cols, block in parts]

    def times(self, X: Block) -> Block:
        Y = arrays.zeros((self.shape[0], X.shape[1]), self._dtype, X)
        for cols, window in self._windows:
            _add_product(window, X[cols, :], Y)
        return Y if self._unit == 1 else Y / self._unit

    def add_transposed_times(self, Y: Block, total: Block) -> None:
        Y = Y if self._unit == 1 else Y / self._unit
        for cols, window in self._windows:
            _add_product(window.T, Y, total[cols, :])

    def add_gram(self, total: Block) -> None:
        if arrays.on_host(total):
            rows = arrays.concatenate([window.copy() for _, window in self._windows], 1)
            if compiling.pays():
                from dasknys._blocks.sparse import loops

                loops.add_pairs(rows.indptr, rows.indices, rows.data, 1 / self._unit, total)
            else:
                rows = rows.astype(float) / self._unit
                total += (rows.T @ rows).toarray()
        else:
            entries = arrays.concatenate([arrays.dense(each) for _, each in self._windows], 1)
            total += (entries.T / self._unit) @ (entries / self._unit)


class _ScaledSparsePanel(_SparsePanel):
    """The weights too go to the vectors. Only to fill its gaps is a panel copied."""

    def __init__(
        self, parts: Sequence[Part], rows: slice, dtype: np.dtype, unit: float, scaling: Scaling
    ) -> None:
        super().__init__(parts, rows, dtype, unit)
        self._scaling, self._weights = scaling, arrays.cast(scaling.weights, dtype)
        if scaling.fills:
            self._windows = self._scaled_copies(dtype)

    def times(self, X: Block) -> Block:
        if self._scaling.fills:
            return super().times(X)
        if self._scaling.of_rows:
            return super().times(X) * self._weights
        return super().times(X * self._weights.T)

    def add_transposed_times(self, Y: Block, total: Block) -> None:
        if self._scaling.fills:
            super().add_transposed_times(Y, total)
        elif self._scaling.of_rows:
            super().add_transposed_times(Y * self._weights, total)
        else:
            term = arrays.zeros(total.shape, self._dtype, total)
            super().add_transposed_times(Y, term)
            term *= self._weights.T
            total += term

    def add_gram(self, total: Block) -> None:
        plain = self._windows
        self._windows = plain if self._scaling.fills else self._scaled_copies(DOUBLE)
        super().add_gram(total)
        self._windows = plain

    def _scaled_copies(self, dtype: np.dtype) -> list[Part]:
        copies = []
        for cols, window in self._windows:
            block = self._scaling.of_columns(cols).applied(window.copy(), dtype)
            copies.append(Part(cols, _window(block, slice(0, self.shape[0]), dtype)))
        return copies


def _window(block: Block, rows: slice, dtype: np.dtype) -> Block:
    if arrays.on_host(block):
        return Window.of(block)[rows, :]
    is_whole = rows.stop - rows.start == block.shape[0]
    return arrays.cast(block if is_whole else block[rows, :], dtype)


def _add_product(window: Block, X: Block, out: Block) -> None:
    if isinstance(window, Window):
        window.add_product(X, out)
    else:
        out += window @ X

"""What a result remembers of the matrix that it was made from."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._blocks.kernels.functions import Kernel
from dasknys._display.descriptions import SHOWN_LABELS, rows_of_saved
from dasknys._inputs import dask_arrays
from dasknys._inputs.labels import Labels
from dasknys._inputs.matrix import Matrix

KernelFunction = Callable[[Block, Block], Block]
# In a store, the name of any kernel that was a function.
CUSTOM = "custom"


@dataclass(frozen=True)
class Subject:
    labels: Labels = None
    file: Mapping[str, Any] | None = None
    kernel: Kernel | None = None
    # Those that new points are compared with: all of X for a sketch, or the chosen ones.
    points: Matrix | None = None
    column_labels: Labels = None

    @classmethod
    def of(cls, matrix: Matrix, *, with_columns: bool = False) -> "Subject":
        """With no points."""
        columns = matrix.column_labels if with_columns else None
        return cls(matrix.labels, matrix.file, matrix.kernel, column_labels=columns)

    def with_points(self, points: Block, like: Matrix | None = None) -> "Subject":
        matrix = Matrix(points, "X")
        return replace(self, points=matrix.with_columns_of(like) if like else matrix)

    def description(self) -> dict[str, Any]:
        """For a store. It has only the keys that apply."""
        found: dict[str, Any] = {}
        if self.labels is not None:
            found["labels"] = list(map(str, self.labels))
        if self.column_labels is not None:
            found["column_labels"] = list(map(str, self.column_labels))
        if self.file:
            found["input"] = dict(self.file)
        if self.kernel:
            name = self.kernel.function if isinstance(self.kernel.function, str) else CUSTOM
            options = {key: getattr(self.kernel, key) for key in ("gamma", "degree", "coef0")}
            found["kernel"] = {"name": name, **options}
            if name == "matern":
                found["kernel"]["nu"] = self.kernel.nu
        if self.points:
            sparse = arrays.is_sparse(self.points.like)
            found["points"] = {"shape": list(self.points.shape), "sparse": sparse}
        return found

    def rows(self) -> dict[str, str]:
        """For a summary."""
        rows, columns = (
            each and each[: SHOWN_LABELS + 1] for each in (self.labels, self.column_labels)
        )
        return rows_of_saved(replace(self, labels=rows, column_labels=columns).description())

    def matrices(self) -> dict[str, da.Array]:
        """For a store. Sparse points become rows of (row, column, value)."""
        if not self.points:
            return {}
        if arrays.is_sparse(self.points.like):
            entries = _in_memory(self.points).array.tocoo()
            columns = map(arrays.to_host, (entries.row, entries.col, entries.data))
            # A row of zeros adds nothing, and keeps the array from being empty.
            return {"points": da.from_array(np.r_[np.column_stack([*columns]), np.zeros((1, 3))])}
        # A store's arrays are floats, and float32 holds any integer of 16 bits.
        dtype = np.result_type(self.points.stored_dtype, np.float32)
        return {"points": self.points.in_row_blocks(2048).astype(dtype)}

    def __reduce__(self) -> tuple[Any, ...]:
        """The points themselves and not their futures; and a kernel that may be a lambda."""
        points = self.points and _in_memory(self.points)
        kernel = cloudpickle.dumps(self.kernel)
        return _unpickled, (self.labels, self.file, kernel, points, self.column_labels)


def from_saved(
    description: Mapping[str, Any], points: da.Array | None, function: KernelFunction | None
) -> Subject:
    kernel = None
    if saved := copy.copy(description.get("kernel")):
        name = saved.pop("name")
        kernel = Kernel(function or name, np.dtype(description["dtype"]), **saved)
    if function and (kernel is None or name != CUSTOM):
        raise ValueError("This result was not made with a kernel function. Leave kernel= out.")
    rows, columns = (tuple(description.get(key, ())) or None for key in ("labels", "column_labels"))
    subject = Subject(rows, description.get("input"), kernel, column_labels=columns)
    if points is None:
        return subject
    if not description["points"]["sparse"]:
        return subject.with_points(points)
    from scipy.sparse import csr_array

    rows, cols, values = points.compute().T
    positions = rows.astype(int), cols.astype(int)
    return subject.with_points(csr_array((values, positions), description["points"]["shape"]))


def _in_memory(points: Matrix) -> Matrix:
    if not points.is_dask:
        return points
    client = next((future.client for future in points.futures), None)
    blocks = dask_arrays.classic(points.in_row_blocks(points.shape[0])).to_delayed()
    return Matrix(blocks[0, 0].compute(scheduler=client), "X").with_columns_of(points)


def _unpickled(
    labels: Labels, file: Any, kernel: bytes, points: Matrix | None, columns: Labels = None
) -> Subject:
    return Subject(labels, file, cloudpickle.loads(kernel), points, columns)

"""A user's matrix: checked once, then opened as jobs on whatever runner a call has."""

import copy
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode
from distributed import futures_of

from dasknys._blocks import arrays
from dasknys._blocks.arrays import DOUBLE
from dasknys._blocks.kernels.functions import Kernel
from dasknys._blocks.kinds.base import BlockKind
from dasknys._blocks.kinds.table import kind_of
from dasknys._graphs.source import Source
from dasknys._inputs import dask_arrays, in_memory, labels, lazy
from dasknys._inputs.containers import contents
from dasknys._inputs.conversion import plain_array
from dasknys._inputs.labels import Coordinates, Labels
from dasknys._planning.boxes import Box, Grid, Share, on_grid, shares_of, spans
from dasknys._running.runner import Runner

_TAG = "_dasknys_origin"


class Shaped(Protocol):
    """An array of any library: CuPy, SciPy, pandas, xarray, AnnData, Zarr, HDF5, and so on."""

    @property
    def shape(self) -> tuple[Any, ...]: ...


MatrixLike: TypeAlias = da.Array | np.ndarray | Shaped | Sequence[Sequence[float]]
# One vector, or several as columns.
VectorsLike: TypeAlias = MatrixLike | Sequence[float]


@dataclass(frozen=True)
class Origin:
    """What a Dask array stands for: a matrix in this process, a kernel of its rows, or a file.

    It marks the array's own graph layer or expression, so any operation leaves it behind.
    """

    data: "Matrix | None" = None
    kernel: Kernel | None = None
    # The points of the columns, if they are not those of the rows.
    others: "Matrix | None" = None
    labels: Labels = None
    # The file's name and the options that it was read with.
    file: Mapping[str, Any] | None = None
    # Whether its blocks are CuPy's, though its `meta` is not: this process may have no GPU.
    on_gpu: bool = False
    column_labels: Labels = None
    # The share of a sparse matrix's entries that are stored.
    density: float | None = None

    def attach(self, A: da.Array) -> da.Array:
        vars(dask_arrays.identity_of(A))[_TAG] = self
        return A

    def __reduce__(self) -> tuple[Any, ...]:
        # The graph already holds the data, which should not travel to a scheduler twice.
        return type(None), ()


class Matrix:
    """`array` is a Dask array or an array in this process; `dtype` is what products are done in."""

    # For those that were pickled without them.
    _takes_masks, _density = False, None

    def __init__(self, A: MatrixLike, name: str = "A", *, masked: bool = False) -> None:
        """With `masked`, masked entries are taken for NaN, and not refused."""
        A, rows, columns, density = contents(A, name)
        marked = dask_arrays.identity_of(A) if isinstance(A, da.Array) else None
        origin: Origin = getattr(marked, "__dict__", {}).get(_TAG) or Origin()
        self.array: Any = A if masked and np.ma.is_masked(A) else plain_array(A, name)
        self.labels = rows or origin.labels
        self.column_labels = columns or origin.column_labels
        self._takes_masks, self._density = masked, density or origin.density
        self.file, self.kernel = origin.file, origin.kernel
        # For the kernel of one set of points against itself.
        self.points: Matrix | None = None
        self._pair: tuple[Matrix, Matrix] | None = None
        if origin.data and origin.kernel:
            self.labels, self.file = origin.data.labels, origin.data.file
            if origin.others:
                self._pair = origin.data, origin.others
            else:
                self.points = origin.data
        elif origin.data:
            self.array = origin.data.array
        if self.array.ndim != 2:
            raise ValueError(
                f"{name} must be 2-D; got shape {self.array.shape}. Reshape it to rows and columns."
            )
        self.shape: tuple[int, int] = self.array.shape
        if any(math.isnan(length) for length in self.shape):
            raise ValueError(
                f"{name} has unknown chunk sizes. Call {name}.compute_chunk_sizes() first."
            )
        if 0 in self.shape:
            raise ValueError(f"{name} is empty (shape {self.shape}). Pass at least one entry.")
        self.is_dask = isinstance(self.array, da.Array)
        self.stored_dtype = _stored_dtype(self.array)
        self.dtype = working_dtype(self.stored_dtype, name)
        self.like = meta_from_array(self.array) if self.is_dask else self.array
        self.on_gpu: bool = origin.on_gpu or arrays.is_cupy(self.like)
        self.on_gpu |= bool(origin.data and origin.data.on_gpu)
        self.futures = list(futures_of(self.array)) if self.is_dask else []

    @property
    def kind(self) -> BlockKind:
        return kind_of(self.like)

    @property
    def density(self) -> float | None:
        """It is None for a dense matrix, and if it cannot be known without making the blocks."""
        return self._density if self.is_dask else self.kind.density(self.array)

    @property
    def entry_bytes(self) -> float:
        return self.kind.entry_bytes(self.stored_dtype.itemsize, self.density)

    def origin(self) -> Origin:
        """For another array of the same entries, so that labels follow it."""
        rows, columns = (each and Coordinates([each]) for each in (self.labels, self.column_labels))
        return Origin(labels=rows, column_labels=columns, file=self.file, on_gpu=self.on_gpu)

    def require_square(self, remedy: str) -> int:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"A must be square; got shape {self.shape}. {remedy}")
        labels.require_same_order(self.column_labels, self.labels)
        return self.shape[0]

    def copied(self) -> "Matrix":
        """One that later changes to the original cannot reach. A Dask array is so already."""
        return copy.copy(self) if self.is_dask else self.with_entries(arrays.copy(self.array))

    def with_entries(self, array: Any) -> "Matrix":
        """The same values, labels and precision, in another array of this process."""
        twin = copy.copy(self)
        twin.array = twin.like = array
        twin.stored_dtype = _stored_dtype(array)
        return twin

    def with_columns_of(self, other: "Matrix") -> "Matrix":
        """With the other's column labels."""
        twin = copy.copy(self)
        twin.column_labels = other.column_labels
        return twin

    @property
    def suspect(self) -> str:
        """What a user should look at if the entries are not finite."""
        return "The kernel of X (or X itself)" if self.kernel else "A"

    def meta(self, dtype: np.dtype | None = None) -> Any:
        """An empty dense block of the kind that products of this matrix have."""
        like = self.like if arrays.is_cupy(self.like) else None
        return arrays.zeros((0, 0), dtype or self.dtype, like)

    def in_row_blocks(self, height: int) -> da.Array:
        chunks = da.core.normalize_chunks((height, -1), self.shape)
        if self.is_dask:
            return lazy.in_rows(self.array, spans(chunks[0]))
        # By hand, because from_array would copy and hash the data.
        name, array = f"rows-{uuid.uuid4().hex}", self.kind.by_rows(self.array)
        layer = {
            (name, i, 0): DataNode((name, i, 0), array[rows.start : rows.stop, :])
            for i, rows in enumerate(spans(chunks[0]))
        }
        return Origin(self).attach(dask_arrays.from_graph(layer, name, chunks, self.own_meta()))

    def own_meta(self) -> Any:
        """An empty block of this matrix's own kind and dtype."""
        return self.kind.empty(self.like, self.stored_dtype)

    def in_double(self) -> "Matrix":
        """The same matrix, with its products done in float64."""
        wider = copy.copy(self)
        wider.dtype = DOUBLE
        return wider

    def transposed(self) -> "Matrix":
        if self.kernel and not callable(self.kernel.function):
            mirrored = copy.copy(self)
            if self._pair:
                mirrored._pair, mirrored.shape = self._pair[::-1], self.shape[::-1]  # noqa: SLF001
            return mirrored
        mirrored = Matrix(self.array.T)
        mirrored.on_gpu = self.on_gpu
        return mirrored

    def open(
        self,
        runner: Runner,
        grid: Grid | None = None,
        *,
        factored: bool = False,
        iterated: bool = False,
    ) -> Source:
        """With `factored`, a kernel matrix opens as its points, in row blocks."""
        workers, has_masks = len(runner.workers), np.ma.isMaskedArray(self.like)
        if self.kernel and self._pair:
            (X, handles), (Y, more) = (points.open_in_rows(runner) for points in self._pair)
            source, handles = in_memory.from_pair(self.kernel, X, Y), handles | more
        elif self.kernel and self.points:
            source, handles = self.points.open_in_rows(runner, as_slabs=factored)
            if not factored:
                source = in_memory.from_kernel(self.kernel, source, workers)
        elif self.is_dask:
            source, handles = _from_dask(self.array, self.dtype, runner)
        else:
            whole = Box(range(self.shape[0]), range(self.shape[1]))
            shares = shares_of(on_grid(whole, grid or (workers, 1, 1), 0, 1))
            # With no client, pieces serve only to show progress, and may be copies.
            is_whole = runner.client is None and (iterated or not self.kind.has_views)
            if has_masks:
                shares = in_memory.in_small_parts(shares, by_rows=self.shape[0] >= self.shape[1])
            source = in_memory.from_memory(self.array, self.dtype, shares, whole=is_whole)
            handles = {}
        if self._takes_masks and (has_masks or self.is_dask):
            source = source.unmasked(has_masks=has_masks)
        return source.located(runner.locate(source.data.values(), handles))

    @property
    def is_linear_kernel(self) -> bool:
        return bool(self.points and self.kernel and self.kernel.function == "linear")

    def open_in_rows(
        self, runner: Runner, *, as_slabs: bool = False
    ) -> tuple[Source, dict[Any, Any]]:
        """As the points of a kernel's tiles, or `as_slabs` of a few of its columns."""
        workers, threads = len(runner.workers), runner.workers[0].threads
        if as_slabs:
            rows = in_memory.slab_rows(self.shape, workers, threads)
        else:
            rows = in_memory.tile_rows(self.shape[0], workers, threads)
        if self.is_dask:
            return _from_dask(lazy.in_rows(self.array, rows), self.dtype, runner)
        cols = range(self.shape[1])
        shares = [Share(Box(span, cols), k * workers // len(rows)) for k, span in enumerate(rows)]
        return in_memory.from_memory(self.kind.by_rows(self.array), self.dtype, shares), {}


def _from_dask(A: da.Array, dtype: np.dtype, runner: Runner) -> tuple[Source, dict[Any, Any]]:
    A = dask_arrays.classic(A)
    if runner.client is not None and any(map(_needs_the_scheduler, A.dask.layers.values())):
        A = runner.client.persist(A)
    return lazy.from_dask(A, dtype), {future.key: future for future in futures_of(A)}


def _needs_the_scheduler(layer: Any) -> bool:
    """A peer-to-peer rechunk, or tasks that the user tied to workers, cannot run inside ours."""
    if isinstance(layer, MaterializedLayer) and any(map(_is_a_shuffles, layer)):
        return True
    tied = {"workers", "resources"} & set(layer.annotations or ())
    return bool(tied) or type(layer).__module__.startswith("distributed.shuffle")


def _is_a_shuffles(key: Any) -> bool:
    """All that is left of a peer-to-peer rechunk, once an expression has become a graph."""
    return isinstance(key, str) and key.startswith("shuffle-barrier-")


def _stored_dtype(A: Any) -> np.dtype:
    if isinstance(A.dtype, np.dtype):
        return A.dtype
    return arrays.to_host(A[:1, :1]).dtype


def working_dtype(dtype: np.dtype, name: str) -> np.dtype:
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and only real matrices are supported. Pass {name}.real, or "
            "the real form [[re, -im], [im, re]]."
        )
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold numbers; got dtype {dtype}. Use .astype(float).")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)

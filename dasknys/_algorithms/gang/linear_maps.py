"""A as a linear map, whose vectors are divided among the members of a gang."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dasknys._algorithms import checks
from dasknys._algorithms.gang.communicator import Communicator
from dasknys._algorithms.gang.own_tiles import OwnTiles
from dasknys._blocks import arrays, task_context
from dasknys._blocks.arrays import Block
from dasknys._blocks.products import OmegaColumns
from dasknys._blocks.steps import Steps
from dasknys._collectives.tiles import Rows
from dasknys._graphs import local
from dasknys._graphs.graph import FIRST
from dasknys._planning.boxes import Box


class LinearMap(abc.ABC):
    """Each product is one pass, which every member must take. The vectors lie on A's device."""

    comm: Communicator

    @property
    def shape(self) -> tuple[int, int]:
        return self.comm.shape

    @property
    def dtype(self) -> np.dtype:
        return self.comm.dtype

    @abc.abstractmethod
    def times(self, x: Block | OmegaColumns) -> Block:
        """Return this member's `rows` of Ax, from its `columns` of x.

        A symmetric map has only one kind of vector, which lies in `rows`.
        """

    @abc.abstractmethod
    def transposed_times(self, y: Block) -> Block:
        """Return this member's `columns` of Aᵀy, from its `rows` of y."""

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """Multiply vectors that are on the host."""
        return arrays.to_host(self.times(x))


@dataclass
class TiledMap(LinearMap):
    """The matrix whose entries are those of the members' tiles, after the steps."""

    comm: Communicator
    tiles: OwnTiles
    is_symmetric: bool
    steps: Steps = ()

    @property
    def like(self) -> Block:
        return self.tiles.like

    def times(self, x: Block | OmegaColumns) -> Block:
        width = len(x.cols) if isinstance(x, OmegaColumns) else x.shape[1]
        return _finite(self.summed(width, local.add_products, self._operand(x, width)))

    def transposed_times(self, y: Block) -> Block:
        operand, boxes = self.comm.for_rows(y), _boxes(self.comm.tiled_columns, y.shape[1])
        sums = self._fold(local.add_transposed_products, boxes, operand)
        return _finite(self.comm.summed_in_columns([sums] if len(boxes) == 1 else sums))

    def summed(self, width: int, add: Callable[..., Any], *args: Any) -> Block:
        """Take a pass with a function like `local.add_products`, and return `rows` of its sum."""
        boxes = _boxes(self.comm.tiled_rows, width)
        sums = self._fold(add, boxes, *args)
        return self.comm.summed_in_rows([sums] if len(boxes) == 1 else sums)

    def _operand(self, x: Block | OmegaColumns, width: int) -> Any:
        """Return what the tiles are multiplied by."""
        if isinstance(x, OmegaColumns):
            return x
        return self.comm.from_rows(x) if self.is_symmetric else self.comm.from_columns(x)

    def _fold(self, function: Callable[..., Any], *args: Any) -> Any:
        with task_context.thread_pool(), task_context.timed(FIRST):
            steps = {"steps": self.steps} if self.steps else {}
            return function(None, self.tiles.batches(), *args, self.dtype, **steps)


@dataclass(kw_only=True)
class FactoredMap(TiledMap):
    """A = XXᵀ, where the tiles are whole rows of X."""

    features: int

    def transposed_times(self, y: Block) -> Block:
        return self.times(y)

    def _operand(self, x: Block | OmegaColumns, width: int) -> Any:
        own = x if isinstance(x, OmegaColumns) else Rows(self.comm.tiles(x), self.shape[0])
        term = self._fold(local.add_transposed, Box(range(self.features), range(width)), own)
        return self.comm.total(arrays.small_to_host(term))


def _boxes(runs: Sequence[range], width: int) -> list[Box]:
    return [Box(run, range(width)) for run in runs]


def _finite(vectors: Block) -> Block:
    if not math.isfinite(arrays.largest(vectors)):
        raise checks.not_finite()
    return vectors

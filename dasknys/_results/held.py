"""A matrix in the workers' memory, between one graph and the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.task_spec import DataNode
from dask.typing import Key
from distributed import Client

from dasknys._graphs.graph import Graph, Held, Node, Piece
from dasknys._planning.boxes import Box
from dasknys._running import launch
from dasknys._running.runner import Runner


def _positions(boxes: Sequence[Box]) -> tuple[list[tuple[int, int]], list[list[range]]]:
    """Each box's index in a Dask array, and that array's rows and columns."""
    axes = [sorted({box[axis] for box in boxes}, key=lambda span: span.start) for axis in (0, 1)]
    rows, cols = ({span: k for k, span in enumerate(spans)} for spans in axes)
    return [(rows[box.rows], cols[box.cols]) for box in boxes], axes


def as_blocks(graph: Graph, name: str, pieces: Sequence[Piece]) -> list[Node]:
    """Give the pieces' nodes the keys of a Dask array's blocks."""
    indices, _ = _positions([piece.box for piece in pieces])
    for index, (_, node) in zip(indices, pieces, strict=True):
        if not isinstance(node, Held):
            node.key = (f"{name}-{graph.token}", *index)
    return [piece.node for piece in pieces]


@dataclass(frozen=True)
class HeldMatrix:
    name: str
    boxes: tuple[Box, ...]
    # For each box, a future; or with no client, the block itself.
    handles: dict[Key, Any]
    meta: Any
    client: Client | None

    @classmethod
    def of(
        cls,
        name: str,
        pieces: Sequence[Piece],
        kept: Mapping[Key, Any],
        meta: Any,
        client: Client | None,
    ) -> "HeldMatrix":
        handles = {piece.node.key: kept[piece.node.key] for piece in pieces}
        return cls(name, tuple(piece.box for piece in pieces), handles, meta, client)

    def layer(self) -> dict[Key, Any]:
        """The blocks as entries of a Dask graph."""
        if self.client is None:
            return {key: DataNode(key, block) for key, block in self.handles.items()}
        launch.require_alive(self.client, self.handles.values())
        return dict(self.handles)

    def array(self) -> da.Array:
        indices, axes = _positions(self.boxes)
        layer = dict(
            zip(((self.name, *index) for index in indices), self.layer().values(), strict=True)
        )
        return da.Array(
            layer, self.name, [tuple(map(len, spans)) for spans in axes], meta=self.meta
        )

    def pieces(self, graph: Graph, runner: Runner) -> list[Piece]:
        """The blocks as inputs of a new graph, each owned by the rank that has it now."""
        if self.client is None and runner.client is not None:
            nodes: list[Node] = [graph.send("input", 0, block) for block in self.handles.values()]
        else:
            nodes = [Held(key, None) for key in self.handles]
            locations = runner.locate(nodes, self.handles)
            for node in nodes:
                node.owner = min(locations[node.key].holders, default=0)
        return list(map(Piece, self.boxes, nodes))

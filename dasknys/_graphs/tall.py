"""Work on tall matrices in row blocks. The blocks stay put, and only small matrices travel."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dasknys._blocks import allowance, arrays
from dasknys._blocks.arrays import Block
from dasknys._blocks.core import DOUBLE
from dasknys._blocks.tall import times
from dasknys._graphs.collectives import redistribute
from dasknys._graphs.graph import OTHER, Graph, Node, Nodes, Piece
from dasknys._graphs.tiles import crop
from dasknys._planning.boxes import Box, Group, spans

_FAN_IN = 4


def whole_rows(graph: Graph, pieces: Sequence[Piece], like: Sequence[Piece] = ()) -> list[Piece]:
    """Join the columns, in the rows and on the ranks of `like` or else of the pieces themselves."""
    cols = range(max(piece.box.cols.stop for piece in pieces))
    owners = {piece.box.rows: piece.rank for piece in like or pieces}
    strips = sorted(owners, key=lambda rows: rows.start)
    return redistribute(graph, pieces, [Group(Box(rows, cols), (owners[rows],)) for rows in strips])


def each(
    graph: Graph, name: str, pieces: Sequence[Piece], function: Callable[..., Any], *args: Any
) -> list[Node]:
    return [graph.add(name, piece.rank, OTHER, function, piece.node, *args) for piece in pieces]


def total(graph: Graph, terms: Sequence[Node]) -> Node:
    """A sum, first on each rank and then up a tree."""
    by_rank = itertools.groupby(sorted(terms, key=lambda node: node.owner or 0), lambda n: n.owner)
    level = [_sum_of(graph, list(nodes)) for _, nodes in by_rank]
    while len(level) > 1:
        level = [_sum_of(graph, level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
    return level[0]


def _sum_of(graph: Graph, terms: Sequence[Node]) -> Node:
    if len(terms) == 1:
        return terms[0]
    return graph.add("sum", terms[0].owner, OTHER, _sum, Nodes(terms))


def _sum(terms: Sequence[Block]) -> Block:
    return sum(terms[1:], terms[0])


def apply_low_rank(
    graph: Graph, U: Sequence[Piece], weights: np.ndarray, x: np.ndarray
) -> list[Node]:
    """The row blocks of U diag(weights) Uᵀ x, on the host."""
    terms = [
        graph.add("project", piece.rank, OTHER, _project, piece.node, rows)
        for piece in U
        for rows in [
            graph.send("vectors", piece.rank, x[piece.box.rows.start : piece.box.rows.stop])
        ]
    ]
    return each(graph, "expand", U, _expand, weights, total(graph, terms))


def _project(block: Block, x: np.ndarray) -> Block:
    with allowance.all_threads():
        return block.T @ arrays.to_device(x, block)


def _expand(block: Block, weights: np.ndarray, coefficients: Block) -> np.ndarray:
    scaled = coefficients * arrays.to_device(weights[:, None], block)
    with allowance.all_threads():
        return arrays.to_host(block @ scaled)


def eigenpairs(
    graph: Graph, F: Sequence[Piece], signs: np.ndarray, k: int, dtype: np.dtype
) -> tuple[Node, list[Piece]]:
    """The k leading eigenpairs of F diag(signs) Fᵀ, through a tall-skinny QR of F.

    With F = QR, the vectors are Q times those of R diag(signs) Rᵀ. Householder's Q is orthonormal
    whatever F's condition, which a Gram matrix could not promise. F is padded with zeros to k
    columns if it has fewer.
    """
    width = max(k, len(signs))
    children: dict[Node, list[Node]] = {}
    heights: dict[Node, int] = {}
    level = leaves = each(graph, "qr", F, _factorise, width)
    for leaf, piece in zip(leaves, F, strict=True):
        heights[leaf] = min(width, len(piece.box.rows))
    while len(level) > 1:
        families, level = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)], []
        for family in families:
            tops = Nodes(_item(graph, child, 1) for child in family)
            parent = graph.add("qr", family[0].owner, OTHER, _factorise_stack, tops, width)
            children[parent] = family
            heights[parent] = min(width, sum(heights[child] for child in family))
            level.append(parent)

    root = level[0]
    small = graph.add("eigh", root.owner, OTHER, _small_eigenpairs, root, signs, k)
    vectors, pending = {}, [(root, _item(graph, small, 1))]
    while pending:
        node, coefficients = pending.pop()
        stored = DOUBLE if node in children else dtype
        vectors[node] = graph.add(
            "vectors", node.owner, OTHER, _times_q, node, coefficients, stored
        )
        family = children.get(node, [])
        for child, rows in zip(family, spans(heights[child] for child in family), strict=True):
            index = slice(rows.start, rows.stop), slice(None)
            pending.append(
                (child, graph.add("send", node.owner, OTHER, crop, vectors[node], index))
            )
    boxes = [Box(piece.box.rows, range(k)) for piece in F]
    return _item(graph, small, 0), list(map(Piece, boxes, map(vectors.__getitem__, leaves)))


def _item(graph: Graph, node: Node, index: int) -> Node:
    return graph.add("send", node.owner, OTHER, operator.getitem, node, index)


def _factorise(block: Block, width: int) -> tuple[Block, Block]:
    block = arrays.cast(block, DOUBLE)
    if block.shape[1] < width:
        padding = arrays.zeros((block.shape[0], width - block.shape[1]), DOUBLE, block)
        block = arrays.concatenate([block, padding], 1)
    with allowance.all_threads():
        Q, R = arrays.namespace(block).linalg.qr(block)
    return Q, R


def _factorise_stack(blocks: Sequence[Block], width: int) -> tuple[Block, Block]:
    return _factorise(arrays.concatenate(blocks), width)


def _small_eigenpairs(
    factors: tuple[Block, Block], signs: np.ndarray, k: int
) -> tuple[np.ndarray, Block]:
    R = factors[1][:, : len(signs)]
    xp = arrays.namespace(R)
    with allowance.all_threads():
        values, vectors = xp.linalg.eigh((R * arrays.to_device(signs, R)) @ R.T)
    values = arrays.to_host(values)
    order = np.argsort(-abs(values), kind="stable")[:k]
    return values[order], xp.take(vectors, arrays.to_device(order, R), axis=1)


def _times_q(factors: tuple[Block, Block], coefficients: Block, dtype: np.dtype) -> Block:
    return times(factors[0], coefficients, dtype)

"""All-Gather, Reduce-Scatter and redistribution, as tasks whose edges are the messages.

The first two follow Bruck's pattern, which for any Q takes ⌈log2 Q⌉ rounds and moves the paper's
(1 - 1/Q) W words to each rank. A rank keeps its segments rotated so that its own comes first,
which makes every message one contiguous slice.

A message is always a task on the sender. A slice on the receiver would fetch the whole block; and
a block fetched under its own key leaves two copies, of which Dask may later drop the original.
"""

import itertools
from collections.abc import Sequence

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._graphs.graph import COMMUNICATION, Graph, Node, Nodes, Piece
from dasknys._graphs.tiles import assemble, crop
from dasknys._planning.bounds import rounds
from dasknys._planning.boxes import Group, Tiling, shares_of


def all_gather(graph: Graph, group: Group, shares: Sequence[Node | None]) -> list[Node]:
    """From each rank's share, None if it is empty, to the whole block on each rank."""
    size, axis, edges = len(group.ranks), group.axis, _edges(group)
    held = list(shares)
    for distance in (1 << k for k in range(rounds(size))):
        count, last = min(distance, size - distance), 2 * distance >= size
        messages = [
            graph.add("send", rank, COMMUNICATION, _cut, held[i], axis, 0, length)
            for i, rank in enumerate(group.ranks)
            for length in [edges[i + count] - edges[i]]
        ]
        for i, rank in enumerate(group.ranks):
            origin = edges[size] - edges[i] if last else 0
            incoming = messages[(i + distance) % size]
            held[i] = graph.add(
                "gather", rank, COMMUNICATION, _join, held[i], incoming, axis, origin
            )
    return [node for node in held if node is not None]


def reduce_scatter(graph: Graph, group: Group, partial_sums: Sequence[Node]) -> list[Piece]:
    """From a whole block on each rank to each rank's share of their sum. Empty ones are dropped."""
    size, axis, edges = len(group.ranks), group.axis, _edges(group)
    held, origins, count = list(partial_sums), edges[:size], size
    for distance in (1 << k for k in reversed(range(rounds(size)))):
        kept = [edges[i + distance] - edges[i] for i in range(size)]
        messages = [
            graph.add(
                "send", rank, COMMUNICATION, _cut, held[i], axis, origins[i] + kept[i], length
            )
            for i, rank in enumerate(group.ranks)
            for length in [edges[i + count] - edges[i + distance]]
        ]
        for i, rank in enumerate(group.ranks):
            arguments = held[i], messages[i - distance], axis, origins[i], kept[i]
            held[i] = graph.add("reduce", rank, COMMUNICATION, _keep_and_add, *arguments)
        origins, count = [0] * size, distance
    pieces = zip(group.shares, held, strict=True)
    return [Piece(share.box, node) for share, node in pieces if share.box.size]


def redistribute(graph: Graph, pieces: Sequence[Piece], groups: Sequence[Group]) -> list[Piece]:
    """Cut a matrix anew, into the shares of `groups`. Each entry moves once at most."""
    targets = shares_of(groups)
    tiling = Tiling([target.box for target in targets])
    parts: list[list[Piece]] = [[] for _ in targets]
    for piece in pieces:
        for k in tiling.meeting(piece.box):
            box, part = piece.box & targets[k].box, piece
            if piece.rank != targets[k].rank:
                index = box.within(piece.box)
                part = Piece(
                    box, graph.add("send", piece.rank, COMMUNICATION, crop, piece.node, index)
                )
            if box.size:
                parts[k].append(part)
    result = []
    for (box, rank), found in zip(targets, parts, strict=True):
        node = found[0].node
        if found[0].box != box or found[0].rank != rank:
            boxes, blocks = [part.box for part in found], Nodes(part.node for part in found)
            node = graph.add("receive", rank, COMMUNICATION, assemble, box, boxes, blocks)
        result.append(Piece(box, node))
    return result


def _edges(group: Group) -> list[int]:
    """Where the segments begin, twice around, so that a rotated run is a difference of two."""
    lengths = [len(share.box[group.axis]) for share in group.shares]
    return [0, *itertools.accumulate(lengths * 2)]


def _cut(block: Block, axis: int, start: int, length: int) -> Block:
    """`length` rows or columns from `start` on, wrapping around at the end."""
    if block is None:
        return None
    extent = block.shape[axis]
    start %= max(1, extent)
    head = min(length, extent - start)
    spans = [slice(start, start + head), slice(0, length - head)][: 1 + (head < length)]
    return arrays.concatenate([block[:, span] if axis else block[span, :] for span in spans], axis)


def _join(own: Block, incoming: Block, axis: int, origin: int) -> Block:
    blocks = [block for block in (own, incoming) if block is not None and block.shape[axis]]
    if not blocks:
        return None
    joined = arrays.concatenate(blocks, axis)
    return _cut(joined, axis, origin, joined.shape[axis])


def _keep_and_add(block: Block, incoming: Block, axis: int, origin: int, length: int) -> Block:
    # A copy, because Dask may still need the block to recover from a lost worker.
    kept = arrays.copy(_cut(block, axis, origin, length))
    with arrays.quietly():
        kept[: incoming.shape[0], : incoming.shape[1]] += incoming
    return kept

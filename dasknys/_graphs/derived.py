"""From B and C to the core, the factor F and the error estimate. C meets on one member."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dasknys._blocks import allowance, core, tall
from dasknys._blocks.arrays import Block
from dasknys._blocks.core import Truncation
from dasknys._graphs import packed
from dasknys._graphs.graph import OTHER, Graph, Node, Piece, by_rank, pieces_in
from dasknys._graphs.packed import Round
from dasknys._graphs.peers import Message, Peers
from dasknys._graphs.tall import whole_rows, with_columns
from dasknys._graphs.tiles import Tile
from dasknys._graphs.trees import Tree
from dasknys._planning.boxes import Box, Share


class Settings(NamedTuple):
    n: int
    eps: float
    rule: Truncation


class Sums(NamedTuple):
    """All but the first are in units of ‖B‖², which cannot overflow."""

    B_norm: float
    # Means over the probes ω of ‖(A - Ã)ω‖² and of <(A - Ã)ω, Aω>.
    residual: float
    cross: float
    approximation: float = 0.0


def decomposed(
    graph: Graph, rounds: Sequence[Round], C: Sequence[Sequence[Piece]], settings: Settings
) -> tuple[Node, list[Piece]]:
    """The `Spectrum`, and the `Core` as the one block of an r x r matrix."""
    members = graph.gang("core", OTHER, _decomposed, rounds, settings, *map(by_rank, C))
    whole = Share(Box(range(rounds[-1].rows.stop), range(rounds[-1].rows.stop)), min(members))
    return graph.on_root(members, 0, 1), pieces_in(members, [whole])


def factor(
    graph: Graph, B: Sequence[Piece], held: Sequence[Piece], rank: int, dtype: np.dtype
) -> list[Piece]:
    """F = B V |Λ|^(-1/2), from the pieces of the core."""
    B = whole_rows(graph, B)
    members = graph.gang("factor", OTHER, _factor, by_rank(B), by_rank(held), _root(held), dtype)
    return pieces_in(members, with_columns(B, rank))


def estimate(
    graph: Graph,
    B: Sequence[Piece],
    F: Sequence[Piece],
    held: Sequence[Piece],
    rounds: Sequence[Round],
    C: Sequence[Sequence[Piece]],
    settings: Settings,
) -> Node:
    """The `Sums` from which the error follows."""
    matrices = map(by_rank, (whole_rows(graph, B), F, held, *C))
    members = graph.gang("error", OTHER, _estimate, _root(held), rounds, settings, *matrices)
    return graph.on_root(members, root=_root(held))


def _root(held: Sequence[Piece]) -> int:
    return next(piece.rank for piece in held if piece.box.size)


def _whole_C(tree: Tree, rounds: Sequence[Round], C: Sequence[Sequence[Tile]]) -> Block:
    tiles = [tree.gather(own) for own in C]
    return packed.unpack(rounds, tiles) if tree.is_root else None


def _decomposed(
    peers: Peers, rounds: Sequence[Round], settings: Settings, *C: Sequence[Tile]
) -> list[Any]:
    whole = _whole_C(Tree(peers), rounds, C)
    if whole is None:
        return []
    with allowance.all_threads():
        return [core.decompose(whole, *settings)]


def _factor(
    peers: Peers, B: Sequence[Tile], held: Sequence[Tile], root: int, dtype: np.dtype
) -> list[Block]:
    [weights] = Tree(peers, root).broadcast(Message([tile.block.weights for tile in held])).blocks
    return [tall.times(tile.block, weights, dtype) for tile in B]


def _estimate(
    peers: Peers,
    root: int,
    rounds: Sequence[Round],
    settings: Settings,
    B: Sequence[Tile],
    F: Sequence[Tile],
    held: Sequence[Tile],
    *C: Sequence[Tile],
) -> Sums | None:
    tree = Tree(peers, root)
    whole = _whole_C(tree, rounds, C)
    grams = [tall.gram(tile.block) for tile in F]
    with allowance.all_threads():
        found = [core.residual_probes(whole, tile.block, *settings) for tile in held]
    [probes] = tree.broadcast(Message(found)).blocks
    own = [Sums(*tall.residual_sums(tile.block, probes)) for tile in B]
    total = tree.reduce(Message(grams, _added(own)), _combined)
    if not tree.is_root:
        return None
    size = tall.signed_norm(total.blocks[0], core.signs_or_zero(held[0].block.spectrum))
    return total.note._replace(approximation=(size / (total.note.B_norm or 1)) ** 2)


def _combined(messages: Sequence[Message]) -> Message:
    grams = [block for message in messages for block in message.blocks]
    total = [sum(grams[1:], grams[0])] if grams else []
    return Message(total, _added([message.note for message in messages]))


def _added(parts: Sequence[Sums]) -> Sums:
    B_norm = math.hypot(*(part.B_norm for part in parts))
    weights = [(part.B_norm / (B_norm or 1)) ** 2 for part in parts]
    residual = sum(weight * part.residual for weight, part in zip(weights, parts, strict=True))
    cross = sum(weight * part.cross for weight, part in zip(weights, parts, strict=True))
    return Sums(B_norm, residual, cross)

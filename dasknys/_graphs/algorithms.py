"""The paper's Algorithms 1 and 2. The comments quote the names of their steps."""

import bisect
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dasknys._blocks import allowance, arrays
from dasknys._blocks.arrays import Block
from dasknys._blocks.omega import Omega
from dasknys._blocks.products import Columns, Term, accumulate
from dasknys._graphs import packed
from dasknys._graphs.collectives import all_gather, redistribute, reduce_scatter
from dasknys._graphs.graph import FIRST, SECOND, Graph, Node, Nodes, Piece, Tile
from dasknys._graphs.streaming import Fold, Pass
from dasknys._planning.boxes import Box, Group
from dasknys._planning.jobs import Job
from dasknys._planning.placement import Placement
from dasknys._planning.second_product import CoreLayout
from dasknys._planning.triangle import Triangle

Batches = Iterable[list[Tile]]
# Given a rank and the columns that it is to produce, the right-hand side of its product.
Operand = Callable[[int, range], Columns | Node]


def generated(omega: Omega) -> Operand:
    """GenRandom: every rank makes its own part of Ω, so the graph carries only the seed."""
    return lambda rank, cols: Columns(omega, cols)


def algorithm_1(A: Pass, placement: Placement, operand: Operand) -> list[Piece]:
    """B = AΩ on the grid p1 x p2 x p3, or wherever A lies."""
    work = A.deliver(placement.work)
    if placement.A is not None and placement.grid[2] > 1:
        # A_ij = All-Gather(A_ij^(k), Π_ij*)
        gathered = _gather(A.graph, A.assemble(work, placement.A), placement.A)
        work = {piece.rank: [A.job_for(piece)] for piece in gathered}
    # B̄_ik = A_ij Ω_jk
    partial_sums = _multiply(A, work, placement.B, operand)
    # B_ik^(j) = Reduce-Scatter(B̄_ik, Π_i*k)
    return _reduce(A.graph, placement.B, partial_sums)


def algorithm_2(
    graph: Graph, B: Sequence[Piece], layout: CoreLayout, omega: Omega, dtype: np.dtype
) -> tuple[list[Piece], list[Piece]]:
    """What Algorithm 2 does after Algorithm 1's steps: the same steps again, for Cᵀ = BᵀΩ.

    Returns Cᵀ, and the partial sums that make it up, for the checks.
    """
    if layout.B is not None:
        # B_i'k'^(j') = Redistribute(B̂), which has nothing to do if the grids are equal
        B = redistribute(graph, B, layout.B)
        # B_i'k' = All-Gather(B_i'k'^(j'), Ψ_i'*k')
        B = _gather(graph, B, layout.B)
    held: dict[int, list[Piece]] = {}
    for piece in B:
        held.setdefault(piece.rank, []).append(piece)
    # C̄_j'k' = Ω_i'j'ᵀ B_i'k'
    partial_sums = {}
    for group in layout.C:
        for rank in group.ranks:
            tops = [piece.box.rows.start for piece in held[rank]]
            blocks = Nodes(piece.node for piece in held[rank])
            arguments = tops, blocks, omega, layout.triangle or group.box, dtype
            partial_sums[group, rank] = graph.add("core", rank, SECOND, _project, *arguments)
    # C_j'k'^(i') = Reduce-Scatter(C̄_j'k', Ψ_*j'k')
    C = _reduce(graph, layout.C, partial_sums)
    return C, [Piece(group.box, node) for (group, _), node in partial_sums.items()]


def through_factor(X: Pass, placement: Placement, operand: Operand) -> list[Piece]:
    """B = X(XᵀΩ) for A = XXᵀ, with one All-Reduce of a d x r matrix between the two."""
    work, dtype = X.deliver(placement.work), X.source.dtype
    box = Box(range(X.source.shape[1]), placement.B[0].box.cols)
    folds = {
        rank: Fold(_add_transposed, (box, operand(rank, box.cols), dtype), len(box.cols))
        for rank in work
    }
    group, partial_sums = Group(box, tuple(sorted(work))), X.fold("multiply", FIRST, work, folds)
    shares = reduce_scatter(X.graph, group, [partial_sums[rank] for rank in group.ranks])
    inner = {piece.rank: piece.node for piece in _gather(X.graph, shares, [group])}
    return algorithm_1(X, placement, lambda rank, cols: inner[rank])


def _gather(graph: Graph, shares: Sequence[Piece], groups: Sequence[Group]) -> list[Piece]:
    nodes = {piece.rank: piece.node for piece in shares}
    return [
        Piece(group.box, node)
        for group in groups
        for node in all_gather(graph, group, [nodes.get(rank) for rank in group.ranks])
    ]


def _reduce(
    graph: Graph, groups: Sequence[Group], partial_sums: Mapping[tuple[Group, int], Node]
) -> list[Piece]:
    return [
        piece
        for group in groups
        for piece in reduce_scatter(graph, group, [partial_sums[group, k] for k in group.ranks])
    ]


def _multiply(
    A: Pass, work: Mapping[int, Sequence[Job]], groups: Sequence[Group], operand: Operand
) -> dict[tuple[Group, int], Node]:
    """Each rank's sum over its own blocks of A, for each block of B that it contributes to."""
    joined: dict[int, list[Group]] = {rank: [] for rank in work}
    for group in groups:
        for rank in group.ranks:
            joined[rank].append(group)
    dtype, folds = A.source.dtype, {}
    for rank, own in joined.items():
        boxes = [group.box for group in own]
        nbytes, cols = sum(box.size for box in boxes) * dtype.itemsize, boxes[0].cols
        folds[rank] = Fold(_add_products, (boxes, operand(rank, cols), dtype), len(cols), nbytes)
    partial_sums = {}
    for rank, node in A.fold("multiply", FIRST, work, folds).items():
        for position, group in enumerate(joined[rank]):
            picked = A.graph.add("pick", rank, FIRST, operator.getitem, node, position)
            partial_sums[group, rank] = node if len(joined[rank]) == 1 else picked
    return partial_sums


def _add_products(
    previous: Any, batches: Batches, boxes: Sequence[Box], operand: Any, dtype: np.dtype
) -> Any:
    """The sums so far, one for each box; or just the one."""
    if previous is None:
        sums = [None] * len(boxes)
    else:
        sums = [previous] if len(boxes) == 1 else list(previous)
    tops = [box.rows.start for box in boxes]
    written = set()

    def term(box: Box, block: Block) -> Term:
        k = bisect.bisect_right(tops, box.rows.start) - 1
        if k not in written:
            written.add(k)
            sums[k] = _writable(sums[k], boxes[k], dtype, block)
        return Term(block, box.cols.start, sums[k], box.rows.start - tops[k], len(boxes[k].cols))

    for tiles in batches:
        accumulate([term(*tile) for tile in tiles], operand, dtype)
    return sums[0] if len(boxes) == 1 else sums


def _add_transposed(
    total: Block, batches: Batches, box: Box, operand: Any, dtype: np.dtype
) -> Block:
    for count, tiles in enumerate(batches):
        total = total if count else _writable(total, box, dtype, tiles[0][1])
        terms = [Term(block.T, at.rows.start, total, 0, len(box.cols)) for at, block in tiles]
        accumulate(terms, operand, dtype)
    return total


def _writable(previous: Block, box: Box, dtype: np.dtype, like: Block) -> Block:
    # A task must not change its input: Dask may run it again.
    return arrays.zeros(box.shape, dtype, like) if previous is None else arrays.copy(previous)


def _project(
    tops: Sequence[int],
    blocks: Sequence[Block],
    omega: Omega,
    part: Box | Triangle,
    dtype: np.dtype,
) -> Block:
    """One rank's term of a block of Cᵀ, or of the packed triangle."""
    cols = range(part.rows.stop) if isinstance(part, Triangle) else part.cols
    out = arrays.zeros((len(part.rows), len(cols)), dtype, blocks[0])
    steps = packed.staircase(part) if isinstance(part, Triangle) else [(0, *out.shape)]
    terms = [
        Term(block[:, start:stop].T, top, out, start, width)
        for top, block in zip(tops, blocks, strict=True)
        for start, stop, width in steps
    ]
    with allowance.thread_pool():
        accumulate(terms, Columns(omega, cols), dtype)
    return packed.pack(out, part) if isinstance(part, Triangle) else out

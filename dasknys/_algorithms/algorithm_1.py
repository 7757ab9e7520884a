"""The paper's Algorithms 1 and 2. The comments quote the names of their steps.

The product with A is a pinned task on each rank. All that follows it is one more task on each,
a member of a gang, which runs the rest of the algorithm as an MPI rank would.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dasknys._algorithms import checks, packed
from dasknys._blocks import allowance, arrays
from dasknys._blocks.arrays import Block
from dasknys._blocks.omega import Omega
from dasknys._blocks.products import Columns, Term, accumulate
from dasknys._collectives.all_to_all import all_to_all
from dasknys._collectives.gather_and_reduce import all_gather, reduce_scatter
from dasknys._collectives.peers import COMMUNICATION, Peers
from dasknys._collectives.tiles import Tile
from dasknys._graphs import delivery, local
from dasknys._graphs.delivery import Delivery
from dasknys._graphs.graph import (
    FIRST,
    LOAD,
    OTHER,
    SECOND,
    ByRank,
    Graph,
    Node,
    Piece,
    by_rank,
    pieces_in,
)
from dasknys._graphs.streaming import Fold, Pass
from dasknys._planning import routes
from dasknys._planning.boxes import Box, Group, groups_by_rank, merged, shares_of
from dasknys._planning.jobs import Job
from dasknys._planning.placement import Placement, leaves_home
from dasknys._planning.routes import GridShares, Route
from dasknys._planning.second_product import CoreLayout
from dasknys._planning.triangle import Triangle

# Given a rank and the columns that it is to produce, the right-hand side of its product.
Operand = Callable[[int, range], Columns | Node]


class Built(NamedTuple):
    B: list[Piece]
    # Of Cᵀ, or of its packed triangle.
    C: list[Piece]
    findings: Node


class _First(NamedTuple):
    """One rank's part in the first product."""

    B: Sequence[Group]
    summed: bool


class _Second(NamedTuple):
    """One rank's part in the second product."""

    route: Route | None
    B: Sequence[Group]
    C: Sequence[Group]
    triangle: Triangle | None


def generated(omega: Omega) -> Operand:
    """GenRandom: every rank makes its own part of Ω, so the graph carries only the seed."""
    return lambda rank, cols: Columns(omega, cols)


def algorithm_1(A: Pass, placement: Placement, operand: Operand) -> Built:
    """B = AΩ on the grid p1 x p2 x p3, or wherever A lies."""
    partial_sums = _first_product(A, placement, operand)
    members = A.graph.gang("sketch", OTHER, _rest_of_1, _firsts(placement), by_rank(partial_sums))
    return _built(A.graph, members, placement, partial_sums, [])


def algorithm_2(A: Pass, placement: Placement, layout: CoreLayout, omega: Omega) -> Built:
    """Algorithm 1's steps for B = AΩ, and the same steps again for Cᵀ = BᵀΩ."""
    partial_sums = _first_product(A, placement, generated(omega))
    arguments = _firsts(placement), by_rank(partial_sums), _seconds(placement, layout), omega
    members = A.graph.gang("nystrom", OTHER, _rest_of_2, *arguments, A.source.dtype)
    return _built(A.graph, members, placement, partial_sums, layout.C)


def _first_product(A: Pass, placement: Placement, operand: Operand) -> list[Piece]:
    """Each rank's sum over its own blocks of A, for each block of B that it contributes to."""
    if placement.inner:
        operand = _through_factor(A, placement.work, placement.inner, operand)
    dtype, folds = A.source.dtype, {}
    boxes = {
        rank: [group.box for group in own] for rank, own in groups_by_rank(placement.B).items()
    }
    for rank, own in boxes.items():
        cols = own[0].cols
        nbytes = sum(box.size for box in own) * dtype.itemsize
        folds[rank] = Fold(local.add_products, (own, operand(rank, cols), dtype), len(cols), nbytes)

    products: Mapping[int, Node]
    if placement.A and (placement.grid[2] > 1 or leaves_home(placement.work)):
        groups = {rank: group for group in placement.A for rank in group.ranks}
        arguments = *A.deliveries(placement.work, placement.A), ByRank(groups), ByRank(folds)
        products = A.graph.gang("multiply", FIRST, _gather_and_multiply, *arguments)
    else:
        # B̄_ik = A_ij Ω_jk, with nothing to gather
        products = A.fold("multiply", FIRST, placement.work, folds)
    return [
        Piece(box, products[rank], (position,) if len(own) > 1 else ())
        for rank, own in boxes.items()
        for position, box in enumerate(own)
    ]


def _gather_and_multiply(
    peers: Peers, part: Delivery, inputs: Sequence[Any], group: Group | None, fold: Fold
) -> Block:
    with allowance.timed(LOAD):
        share = delivery.collect(peers, part, inputs)
    if group is None:
        return None
    # A_ij = All-Gather(A_ij^(k), Π_ij*)
    block = all_gather(peers, group, [Tile(part.share, share)] if part.share else [])
    # B̄_ik = A_ij Ω_jk
    with allowance.thread_pool():
        return fold.function(None, [[Tile(group.box, block)]], *fold.args)


def _rest_of_1(peers: Peers, first: _First, sums: Sequence[Tile]) -> dict[str, Any]:
    # B_ik^(j) = Reduce-Scatter(B̄_ik, Π_i*k)
    B = reduce_scatter(peers, first.B, _blocks(sums))
    return {"B": _blocks(B) if first.summed else None, "findings": checks.inspect(peers, B)}


def _rest_of_2(
    peers: Peers,
    first: _First,
    sums: Sequence[Tile],
    second: _Second,
    omega: Omega,
    dtype: np.dtype,
) -> dict[str, Any]:
    # B̂_ik^(j) = Reduce-Scatter(B̄_ik, Π_i*k)
    B = used = reduce_scatter(peers, first.B, _blocks(sums))
    if second.route:
        # B_i'k'^(j') = Redistribute(B̂), which has nothing to do if the grids are equal
        used = all_to_all(peers, second.route, B)
        # B_i'k' = All-Gather(B_i'k'^(j'), Ψ_i'*k')
        used = [Tile(group.box, all_gather(peers, group, used)) for group in second.B]
    # C̄_j'k' = Ω_i'j'ᵀ B_i'k'
    terms = [project(used, omega, second.triangle or group.box, dtype) for group in second.C]
    # C_j'k'^(i') = Reduce-Scatter(C̄_j'k', Ψ_*j'k')
    C = reduce_scatter(peers, second.C, terms)
    findings = checks.inspect(peers, B, C, second.triangle, omega)
    return {"B": _blocks(B) if first.summed else None, "C": _blocks(C), "findings": findings}


def _through_factor(
    X: Pass, work: Mapping[int, Sequence[Job]], inner: Group, operand: Operand
) -> Operand:
    """For A = XXᵀ, the product is X(XᵀΩ), with one All-Reduce of a d x r matrix between the two."""
    box, dtype = inner.box, X.source.dtype
    folds = {
        rank: Fold(local.add_transposed, (box, operand(rank, box.cols), dtype), len(box.cols))
        for rank in work
    }
    terms = ByRank(X.fold("multiply", FIRST, work, folds))
    totals = X.graph.gang("sum", COMMUNICATION, _sum_everywhere, inner, terms)
    return lambda rank, cols: totals[rank]


def _sum_everywhere(peers: Peers, group: Group, term: Block) -> Block:
    return all_gather(peers, group, reduce_scatter(peers, [group], [term]))


def _firsts(placement: Placement) -> ByRank:
    summed = placement.summed
    firsts = {rank: _First(own, summed) for rank, own in groups_by_rank(placement.B).items()}
    return ByRank(firsts, _First((), summed))


def _seconds(first: Placement, layout: CoreLayout) -> ByRank:
    found = {}
    if layout.B is not None:
        [whole] = merged(group.box for group in layout.B)
        found = routes.to_grid(shares_of(first.B), GridShares(whole, layout.grid), layout.stages)
    B, C = groups_by_rank(layout.B or ()), groups_by_rank(layout.C)
    seconds = {
        rank: _Second(found.get(rank), B.get(rank, ()), C.get(rank, ()), layout.triangle)
        for rank in {*found, *C}
    }
    return ByRank(seconds, _Second(None, (), (), layout.triangle))


def _built(
    graph: Graph,
    members: Mapping[int, Node],
    first: Placement,
    partial_sums: list[Piece],
    C: Sequence[Group],
) -> Built:
    return Built(
        # A B that needed no sums is the products themselves, which Dask can redo one at a time.
        pieces_in(members, shares_of(first.B), "B") if first.summed else partial_sums,
        pieces_in(members, shares_of(C), "C") if C else [],
        graph.on_root(members, "findings"),
    )


def _blocks(tiles: Iterable[Tile]) -> list[Block]:
    return [tile.block for tile in tiles]


@allowance.timed(SECOND)
def project(B: Sequence[Tile], omega: Omega, part: Box | Triangle, dtype: np.dtype) -> Block:
    """One rank's term of a block of Cᵀ, or of the packed triangle."""
    cols = range(part.rows.stop) if isinstance(part, Triangle) else part.cols
    out = arrays.zeros((len(part.rows), len(cols)), dtype, B[0].block)
    steps = packed.staircase(part) if isinstance(part, Triangle) else [(0, *out.shape)]
    terms = [
        Term(block[:, start:stop].T, box.rows.start, out, start, width)
        for box, block in B
        for start, stop, width in steps
    ]
    with allowance.thread_pool():
        accumulate(terms, Columns(omega, cols), dtype)
    return packed.pack(out, part) if isinstance(part, Triangle) else out

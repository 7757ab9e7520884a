"""The paper's Algorithm 1: B = AΩ. The comments quote the names of its steps.

The product with A is a pinned task on each rank. All that follows it is one more task on each,
a member of a gang, which runs the rest of the algorithm as an MPI rank would.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dasknys._algorithms import checks
from dasknys._blocks import task_context
from dasknys._blocks.arrays import Block
from dasknys._blocks.omega.generator import Omega
from dasknys._blocks.products import OmegaColumns
from dasknys._collectives.gather_and_reduce import all_gather, reduce_scatter
from dasknys._collectives.joints import carried
from dasknys._collectives.peers import COMMUNICATION, Peers
from dasknys._collectives.tiles import Rows, Tile, blocks_of
from dasknys._graphs import delivery, local
from dasknys._graphs.delivery import Delivery
from dasknys._graphs.graph import (
    FIRST,
    LOAD,
    OTHER,
    ByRank,
    Graph,
    Node,
    Piece,
    by_rank,
    pieces_in,
)
from dasknys._graphs.streaming import Fold, Pass
from dasknys._planning import chains
from dasknys._planning.boxes import Group, groups_by_rank, shares_of
from dasknys._planning.chains import OwnJoint
from dasknys._planning.placement import Placement, leaves_home

# Given a rank and the columns that it is to produce, the right-hand side of its product.
Operand = Callable[[int, range], OmegaColumns | Node]


class Built(NamedTuple):
    B: list[Piece]
    # Of Cᵀ, or of its packed triangle.
    C: list[Piece]
    findings: Node


class First(NamedTuple):
    """One rank's part in the first product."""

    B: Sequence[Group]
    summed: bool


def generated(omega: Omega) -> Operand:
    """GenRandom: every rank makes its own part of Ω, so the graph carries only the seed."""
    return lambda rank, cols: OmegaColumns(omega, cols)


def algorithm_1(A: Pass, placement: Placement, operand: Operand) -> Built:
    """B = AΩ on the grid p1 x p2 x p3, or wherever A lies."""
    partial_sums = first_product(A, placement, operand)
    members = A.graph.gang("sketch", OTHER, _rest_of_1, firsts_of(placement), by_rank(partial_sums))
    return built(A.graph, members, placement, partial_sums, [])


def first_product(A: Pass, placement: Placement, operand: Operand, name: str = "") -> list[Piece]:
    """Each rank's sum over its own blocks of A, for each block of B that it contributes to."""
    if placement.later:
        operand = _through_later_factors(A, placement, operand)
    dtype, folds = A.source.dtype, {}
    sums = groups_by_rank(placement.B)
    boxes = {rank: [group.box for group in own] for rank, own in sums.items()}
    for rank, own in boxes.items():
        cols = own[0].cols
        nbytes = sum(box.size for box in own) * dtype.itemsize
        given = own, operand(rank, cols), dtype
        folds[rank] = Fold(local.add_products, given, len(cols), nbytes, sums[rank])

    products: Mapping[int, Node]
    if placement.A and (placement.grid[2] > 1 or leaves_home(placement.work)):
        groups = {rank: group for group in placement.A for rank in group.ranks}
        arguments = *A.deliveries(placement.work, placement.A), ByRank(groups), ByRank(folds)
        products = A.graph.gang("multiply", FIRST, _gather_and_multiply, *arguments)
    else:
        # B̄_ik = A_ij Ω_jk, with nothing to gather
        products = A.fold("multiply", FIRST, placement.work, folds, name + stage_of(placement))
    return [
        Piece(box, products[rank], (position,) if len(own) > 1 else ())
        for rank, own in boxes.items()
        for position, box in enumerate(own)
    ]


def stage_of(placement: Placement) -> str:
    """Return the name under which the product's sums are saved."""
    cols = placement.B[0].box.cols
    return f"{'outer' if placement.later else 'product'}-{cols.start}-{cols.stop}"


def _gather_and_multiply(
    peers: Peers, part: Delivery, inputs: Sequence[Any], group: Group | None, fold: Fold
) -> Block:
    with task_context.timed(LOAD):
        share = delivery.collect(peers, part, inputs)
    if group is None:
        return None
    # A_ij = All-Gather(A_ij^(k), Π_ij*)
    block = all_gather(peers, group, [Tile(part.share, share)] if part.share else [])
    # B̄_ik = A_ij Ω_jk
    with task_context.thread_pool():
        return fold.function(None, [[Tile(group.box, block)]], *fold.args)


def _rest_of_1(peers: Peers, first: First, sums: Sequence[Tile]) -> dict[str, Any]:
    # B_ik^(j) = Reduce-Scatter(B̄_ik, Π_i*k)
    B = reduce_scatter(peers, first.B, blocks_of(sums))
    return {"B": blocks_of(B) if first.summed else None, "findings": checks.inspect(peers, B)}


def _through_later_factors(A: Pass, placement: Placement, operand: Operand) -> Operand:
    """For A = F₁F₂…Fₖ, return F₂(…(FₖΩ)), as the operand of F₁."""
    later = zip(A.over_the_factors()[1:], placement.later, chains.joints(placement), strict=True)
    for k, (factor, where, joint) in reversed(list(enumerate(later, 1))):
        terms = by_rank(first_product(factor, where, operand, f"factor {k} "))
        arguments = ByRank(joint.by_rank()), terms, len(where.B[0].box.cols)
        operand = _one_each(A.graph.gang("sum", COMMUNICATION, _carried, *arguments))
    return operand


def _one_each(operands: Mapping[int, Node]) -> Operand:
    return lambda rank, cols: operands[rank]


def _carried(peers: Peers, joint: OwnJoint, terms: Sequence[Tile], width: int) -> Rows:
    return carried(peers, joint, blocks_of(terms), width)


def firsts_of(placement: Placement) -> ByRank:
    summed = placement.summed
    firsts = {rank: First(own, summed) for rank, own in groups_by_rank(placement.B).items()}
    return ByRank(firsts, First((), summed))


def built(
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

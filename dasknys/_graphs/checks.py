"""Detect NaN, infinity and asymmetry in A from B and C, for O(r) words and no second pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._graphs import packed
from dasknys._graphs.graph import OTHER, Graph, Node, Nodes, Piece
from dasknys._planning.boxes import Box
from dasknys._planning.triangle import STRIP, Triangle

NOT_FINITE = "A holds NaN or infinity. Replace them, for instance with numpy.nan_to_num."


class Findings(NamedTuple):
    B_norm: float
    C_largest: float
    border: list[tuple[np.ndarray, np.ndarray, np.ndarray]]


def inspect(
    graph: Graph, B: Sequence[Piece], C: Sequence[Piece] = (), triangle: Triangle | None = None
) -> list[Node]:
    """One task on each rank that holds some of B, or a partial sum of C.

    The checks are linear, so they need not wait for C's Reduce-Scatter.
    """
    held: dict[int, tuple[Nodes, list[Box], Nodes]] = {
        piece.rank: (Nodes(), [], Nodes()) for piece in (*B, *C)
    }
    for piece in B:
        held[piece.rank][0].append(piece.node)
    for piece in C:
        held[piece.rank][1].append(piece.box)
        held[piece.rank][2].append(piece.node)
    return [graph.add("check", rank, OTHER, _inspect, *own, triangle) for rank, own in held.items()]


def _inspect(
    B: Sequence[Block], boxes: Sequence[Box], C: Sequence[Block], triangle: Triangle | None
) -> Findings:
    with arrays.quietly():
        B_norm, C_largest = math.hypot(*map(arrays.norm, B)), sum(map(arrays.largest, C))
    border = [
        packed.border(block, box, triangle, STRIP) for block, box in zip(C, boxes, strict=True)
    ]
    return Findings(B_norm, C_largest, border)


def require_finite(findings: Sequence[Findings], dtype: np.dtype) -> None:
    C_bound = sum(found.C_largest for found in findings)
    B_is_finite = all(math.isfinite(found.B_norm) for found in findings)
    if not (B_is_finite and C_bound <= float(np.finfo(dtype).max)):
        raise ValueError(
            f"A holds NaN or infinity, or entries so large that their sums overflow {dtype}. "
            "Replace them, for instance with numpy.nan_to_num, or scale A down."
        )


def require_symmetric(findings: Sequence[Findings], n: int, r: int, dtype: np.dtype) -> None:
    """Off its diagonal, each entry of C - Cᵀ = Ωᵀ(A - Aᵀ)Ω has mean square about ‖A - Aᵀ‖²."""
    size = math.hypot(*(found.B_norm for found in findings)) / math.sqrt(r)
    if r == 1 or size == 0:
        return
    strip = min(STRIP, r)
    across, down = np.zeros((2, strip, r))
    for rows, cols, values in (part for found in findings for part in found.border):
        across[rows[rows < strip], cols[rows < strip]] += values[rows < strip]
        down[cols[cols < strip], rows[cols < strip]] += values[cols < strip]
    asymmetry = arrays.norm(across - down) / math.sqrt(strip * (r - 1)) / size
    # Room for data that was once float32, and for the rounding of the two products.
    if asymmetry > 1e-5 + math.sqrt(n) * float(np.finfo(dtype).eps):
        raise ValueError(
            f"A is not symmetric (A and its transpose differ by about {100 * asymmetry:.3g}%). "
            "Pass (A + A.T) / 2, or use sketch() for a general matrix."
        )

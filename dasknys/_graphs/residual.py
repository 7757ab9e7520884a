"""The true error ‖A - F diag(signs) Fᵀ‖, in one pass over A."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from dasknys._blocks import allowance, arrays
from dasknys._blocks.arrays import Block
from dasknys._blocks.core import DOUBLE
from dasknys._graphs.graph import FIRST, Node, Nodes, Piece, Tile
from dasknys._graphs.streaming import Fold, Pass
from dasknys._planning.boxes import Box, Tiling, overlap
from dasknys._planning.placement import Placement

_SIDE = 1024
Norms = tuple[float, float]


def norms(A: Pass, placement: Placement, F: Sequence[Piece], signs: np.ndarray) -> list[Node]:
    """For each rank, the norms of its part of the residual and of A."""
    work, folds = A.deliver(placement.work), {}
    tiling = Tiling([piece.box for piece in F])
    for rank, jobs in work.items():
        sides = {side for job in jobs for box in job.windows for side in box}
        needed = [
            F[k] for k in sorted({k for s in sides for k in tiling.meeting(Box(s, range(1)))})
        ]
        factor = [piece.box.rows for piece in needed], Nodes(piece.node for piece in needed)
        folds[rank] = Fold(_add_norms, (*factor, signs), 2 * len(signs))
    return list(A.fold("multiply", FIRST, work, folds).values())


def _add_norms(
    previous: Norms | None,
    batches: Iterable[list[Tile]],
    spans: Sequence[range],
    factor: Sequence[Block],
    signs: np.ndarray,
) -> Norms:
    def rows_of_factor(rows: range, like: Block) -> Block:
        parts = [
            block[common.start - span.start : common.stop - span.start, :]
            for span, block in zip(spans, factor, strict=True)
            if (common := overlap(span, rows))
        ]
        return arrays.cast(arrays.to_device(arrays.concatenate(parts), like), DOUBLE)

    def compare(part: tuple[Box, Box, Block]) -> Norms:
        window, box, block = part
        exact = arrays.cast(arrays.dense(block[window.within(box)]), DOUBLE)
        left = rows_of_factor(window.rows, exact) * arrays.to_device(signs, exact)
        with arrays.quietly():
            difference = exact - left @ rows_of_factor(window.cols, exact).T
            return arrays.norm(difference), arrays.norm(exact)

    found = [previous or (0.0, 0.0)]
    for tiles in batches:
        found += allowance.each(
            compare,
            (
                (Box(box.rows[i : i + _SIDE], box.cols[j : j + _SIDE]), box, block)
                for box, block in tiles
                for i in range(0, len(box.rows), _SIDE)
                for j in range(0, len(box.cols), _SIDE)
            ),
        )
    return math.hypot(*(norm for norm, _ in found)), math.hypot(*(norm for _, norm in found))

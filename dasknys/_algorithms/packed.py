"""C as the workers hold it: blocks of Cᵀ or runs of its packed triangle, one set for each round.

C is always rebuilt from that one triangle, so it is exactly symmetric under every algorithm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._collectives.tiles import Tile, assemble
from dasknys._planning.boxes import Box, spans
from dasknys._planning.triangle import Triangle

_STAIR = 64


class Round(NamedTuple):
    """The rows `rows` of Cᵀ, as far as column `rows.stop`."""

    rows: range
    triangle: Triangle | None


def staircase(triangle: Triangle) -> list[tuple[int, int, int]]:
    """Rectangles (start, stop, width) that cover the triangle, relative to its first row."""
    rows, whole = triangle.rows, len(triangle.whole_rows)
    stair = max(_STAIR, len(rows) // 32 // _STAIR * _STAIR)
    stairs = [(start, min(start + stair, len(rows))) for start in range(whole, len(rows), stair)]
    return [(0, whole, rows.stop)] + [(start, stop, rows.start + stop) for start, stop in stairs]


def _mask(triangle: Triangle, like: Block) -> Block:
    rows = triangle.rows
    mask = np.tri(len(rows), rows.stop, rows.start, dtype=bool)
    mask[: len(triangle.whole_rows)] = True
    return arrays.to_device(mask, like)


def zero_stairs(triangle: Triangle, dtype: np.dtype, like: Block) -> tuple[Block, list[Block]]:
    """One column of zeros, and a view of it for each rectangle of the staircase."""
    shapes = [(stop - start, width) for start, stop, width in staircase(triangle)]
    places = spans(height * width for height, width in shapes)
    column, xp = arrays.zeros((places[-1].stop, 1), dtype, like), arrays.namespace(like)
    views = [column[at.start : at.stop, :] for at in places]
    return column, list(map(xp.reshape, views, shapes))


def pack(column: Block, stairs: Sequence[Block], triangle: Triangle) -> Block:
    """Close the gaps above the diagonal in place, since new memory costs more than the product."""
    top = 0
    for stair, (start, stop, width) in zip(stairs, staircase(triangle), strict=True):
        lengths = [triangle.length(row) for row in triangle.rows[start:stop]]
        # A mask takes several times as long as rows do, but a device pays for each call.
        if arrays.on_host(stair):
            parts = [row[:length] for row, length in zip(stair, lengths, strict=True)]
        else:
            below = np.arange(width) < np.array(lengths, int)[:, None]
            parts = [stair[arrays.to_device(below, stair)]]
        for entries in parts:
            column[top : top + entries.shape[0], 0] = entries
            top += entries.shape[0]
    return column[:top, :]


def unpack(rounds: Sequence[Round], tiles: Sequence[Sequence[Tile]]) -> Block:
    """The whole of C, from each round's tiles."""
    r, like = rounds[-1].rows.stop, tiles[0][0].block
    lower = arrays.zeros((r, r), like.dtype, like)
    for (rows, triangle), own in zip(rounds, tiles, strict=True):
        window = lower[rows.start : rows.stop, : rows.stop]
        if triangle:
            column = assemble(Box(range(triangle.size), range(1)), own)
            window[_mask(triangle, like)] = column[:, 0]
        else:
            window[:, :] = assemble(Box(rows, range(rows.stop)), own)
    below = arrays.to_device(np.tri(r, dtype=bool), like)
    return arrays.namespace(like).where(below, lower, lower.T)


def border(
    block: Block, box: Box, triangle: Triangle | None, strip: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This block's entries in the first `strip` rows or columns of Cᵀ: rows, columns, values."""
    if triangle:
        lengths = np.array([triangle.length(row) for row in triangle.rows])
        rows, first = np.array(triangle.rows), np.cumsum(lengths) - lengths
        counts = np.where(rows < strip, lengths, np.minimum(lengths, strip))
        first, left = first - box.rows.start, 0
    else:
        rows, left, width = np.array(box.rows), box.cols.start, len(box.cols)
        first = np.arange(len(rows)) * width
        counts = np.where(rows < strip, width, np.clip(strip - left, 0, width))
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    positions = np.repeat(first, counts) + within
    mine = (positions >= 0) & (positions < box.size)
    xp = arrays.namespace(block)
    values = xp.take(xp.reshape(block, (-1,)), arrays.to_device(positions[mine], block), axis=0)
    return np.repeat(rows, counts)[mine], left + within[mine], arrays.to_host(values)

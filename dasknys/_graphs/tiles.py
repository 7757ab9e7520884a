"""Cut blocks apart and put them together."""

import itertools
from collections.abc import Iterable, Sequence

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._planning.boxes import Box


def crop(block: Block, index: tuple[slice, slice]) -> Block:
    return arrays.copy(block[index])


def assemble(window: Box, boxes: Sequence[Box], blocks: Sequence[Block]) -> Block:
    """The part `window` of a matrix, from blocks that cover it."""
    if list(boxes) == [window]:
        return blocks[0]
    pairs = zip(boxes, blocks, strict=True)
    return fill(window, ((box & window, block[(box & window).within(box)]) for box, block in pairs))


def fill(window: Box, parts: Iterable[tuple[Box, Block]]) -> Block:
    """One block from parts that tile `window`, each dropped once copied. Sparse if they all are."""
    whole, waiting = None, []
    for box, block in parts:
        waiting.append((box, block))
        if whole is None and not arrays.is_sparse(block):
            whole = arrays.zeros(window.shape, block.dtype, block)
        while whole is not None and waiting:
            box, block = waiting.pop()
            whole[box.within(window)] = arrays.dense(block)
    if whole is not None:
        return whole
    waiting.sort(key=lambda part: part[0].corner)
    strips = itertools.groupby(waiting, lambda part: part[0].rows)
    return arrays.concatenate([arrays.concatenate([b for _, b in row], 1) for _, row in strips])

"""Multiply the blocks that one worker holds by Ω, a panel of Ω's rows at a time."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dasknys._blocks import arrays, compiling, task_context
from dasknys._blocks.arrays import Block
from dasknys._blocks.omega import cuda
from dasknys._blocks.omega.generator import Omega

# Below these sizes, building the tables costs more than they save, and BLAS is faster.
_FEWEST_SIGN_COLUMNS = {"float64": 32, "float32": 64}
_FEWEST_SIGN_ROWS = 12
# Rows in a panel of signs. The sums are written out once for each, so shallow panels are slow.
_SIGN_DEPTH = 6000
_SPARSE_DEPTH = 1 << 14
# Entries in a panel of floats, and in a product or a converted part of A. A GPU needs larger
# products to reach its speed.
_HOST_SCRATCH, _DEVICE_SCRATCH = 1 << 21, 1 << 25
_DEVICE_DEPTH = 1 << 13

Multiply = Callable[[Block, int, Block], None]


class Term(NamedTuple):
    """`out[top : top + len(block), :width] += block @ operand[inner : inner + ..., :width]`."""

    block: Block
    inner: int
    out: Block
    top: int
    width: int


@dataclass(frozen=True)
class OmegaColumns:
    """Some columns of Ω, as the right-hand operand of a product."""

    omega: Omega
    cols: range


def accumulate_by_panels(
    terms: Sequence[Term],
    operand: OmegaColumns | Block,
    dtype: np.dtype,
    by_columns: Callable[[Block], Block] | None = None,
) -> None:
    """Blocks whose slices are copies come with `by_columns`, which readies one to be cut."""
    like, r = terms[0].out, max(term.width for term in terms)
    scratch = _HOST_SCRATCH if arrays.on_host(like) else _DEVICE_SCRATCH
    by_signs = _signs_are_faster(terms, operand, r, dtype)
    depth = _SIGN_DEPTH if by_signs else min(max(256, scratch // r), scratch >> 9)
    tallest = max(32, scratch // (4096 if by_signs else max(r, 1024)))
    if not arrays.on_host(like):
        # CuPy copies an operand that is not contiguous or has to be cast, so a piece is scratch.
        depth = min(depth, _DEVICE_DEPTH)
        tallest = min(tallest, scratch // depth)
    if has_a_sparse_product(operand, like):
        depth, tallest = _SPARSE_DEPTH, max(32, scratch // _SPARSE_DEPTH)
    elif by_columns and not isinstance(operand, OmegaColumns):
        # The operand exists already, so a cut would only cost a copy.
        depth, tallest = operand.shape[0], max(term.out.shape[0] for term in terms)

    for panel_terms in by_panel(terms, depth, by_columns):
        rows = rows_of(panel_terms)
        with task_context.timed("generate"):
            multiply = _panel(operand, rows, dtype, like, by_signs)
            arrays.synchronise(like)

        def work(part: list[Term], multiply: Multiply = multiply, first: int = rows.start) -> None:
            with arrays.quietly():
                for block, inner, out, top, width in part:
                    target = out[top : top + block.shape[0], :width]
                    multiply(arrays.cast(block, dtype), inner - first, target)

        task_context.each(work, by_output_rows(panel_terms, tallest))
        arrays.synchronise(like)


def _signs_are_faster(
    terms: Sequence[Term], operand: OmegaColumns | Block, r: int, dtype: np.dtype
) -> bool:
    return (
        isinstance(operand, OmegaColumns)
        and operand.omega.distribution == "rademacher"
        and compiling.pays(sum(math.prod(term.block.shape) for term in terms))
        and r >= _FEWEST_SIGN_COLUMNS[dtype.name]
        and all(isinstance(term.block, np.ndarray) for term in terms)
        and max(len(term.block) for term in terms) >= _FEWEST_SIGN_ROWS
    )


def _panel(
    operand: OmegaColumns | Block, rows: range, dtype: np.dtype, like: Block, by_signs: bool
) -> Multiply:
    if by_signs:
        from dasknys._blocks.omega import signs

        codes = operand.omega.sign_codes(rows, operand.cols)
        return lambda block, offset, out: signs.multiply(_aligned(block), codes, offset, out)
    if has_a_sparse_product(operand, like):
        return _sparse_panel(operand.omega.sparse_block(rows, operand.cols, dtype), like)
    panel = dense_panel(operand, rows, slice(None), dtype, like)

    def multiply(block: Block, offset: int, out: Block) -> None:
        out += _product(block, panel[offset : offset + block.shape[1], : out.shape[1]])

    return multiply


def dense_panel(
    operand: OmegaColumns | Block, rows: range, cols: slice, dtype: np.dtype, like: Block
) -> Block:
    if isinstance(operand, OmegaColumns):
        return operand.omega.block(rows, operand.cols[cols], dtype, like)
    return arrays.cast(arrays.to_device(operand[rows.start : rows.stop, cols], like), dtype)


def rows_of(terms: Sequence[Term]) -> range:
    """Return the rows of the operand that the terms need."""
    first = min(term.inner for term in terms)
    return range(first, max(term.inner + term.block.shape[1] for term in terms))


def has_a_sparse_product(operand: OmegaColumns | Block, like: Block) -> bool:
    """The array API has no sparse arrays, so other devices multiply by dense panels."""
    applies = isinstance(operand, OmegaColumns) and operand.omega.is_sparse
    return applies and (arrays.on_host(like) or arrays.is_cupy(like))


def _sparse_panel(panel: Block, like: Block) -> Multiply:
    if arrays.is_cupy(like):
        return cuda.sparse_product(panel)

    @functools.cache
    def compiled() -> Multiply:
        from dasknys._blocks.omega.sparse_product import Multiplier

        return Multiplier(panel)

    def multiply(block: Block, offset: int, out: Block) -> None:
        if not isinstance(block, np.ndarray) or not compiling.pays(4 * block.size):
            out += arrays.dense(block @ panel[offset : offset + block.shape[1], : out.shape[1]])
        else:
            compiled()(_aligned(block), offset, out)

    return multiply


def _aligned(block: np.ndarray) -> np.ndarray:
    return block if block.flags.aligned else block.copy()


def _product(block: Block, panel: Block) -> Block:
    # OpenBLAS's DGEMM makes a tall, narrow product 5 to 20% faster as its transpose. For wider
    # ones, and in float32, that is slower.
    narrow = panel.shape[1] <= min(512, block.shape[0])
    if narrow and isinstance(block, np.ndarray) and block.dtype == np.float64:
        return (panel.T @ block.T).T
    return block @ panel


def by_panel(
    terms: Sequence[Term], depth: int, by_columns: Callable[[Block], Block] | None = None
) -> list[list[Term]]:
    """Cut the terms at every `depth` rows of the operand."""
    origin = min(term.inner for term in terms)
    panels = defaultdict(list)
    for term in terms:
        cuts = _cuts(term.inner - origin, term.block.shape[1], depth)
        if len(cuts) == 1:
            panels[cuts[0][0]].append(term)
            continue
        block = by_columns(term.block) if by_columns else term.block
        for index, start, stop in cuts:
            panels[index].append(
                term._replace(block=block[:, start:stop], inner=term.inner + start)
            )
    return [panels[index] for index in sorted(panels)]


def by_output_rows(terms: Sequence[Term], tallest: int) -> list[list[Term]]:
    """Cut the terms into parts that write different rows, so threads need no locks."""
    threads = task_context.current().threads
    if threads > 1:
        written = {(id(term.out), term.top, term.block.shape[0]) for term in terms}
        rows = sum(height for _, _, height in written)
        # Several parts a thread even out their speeds.
        rows_each = rows / (4 * threads)
        tallest = min(tallest, 32 * math.ceil(rows_each / 32))
    parts = defaultdict(list)
    for term in terms:
        for index, start, stop in _cuts(term.top, term.block.shape[0], tallest):
            part = term._replace(block=term.block[start:stop, :], top=term.top + start)
            parts[id(term.out), index].append(part)
    return list(parts.values())


def _cuts(position: int, length: int, size: int) -> list[tuple[int, int, int]]:
    """Cut a span at the multiples of `size`: (cell, start, stop), relative to the span."""
    cells = range(position // size, -(-(position + length) // size))
    return [(k, max(0, k * size - position), min(length, (k + 1) * size - position)) for k in cells]

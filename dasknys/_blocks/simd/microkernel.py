"""The innermost loop of a matrix product: a few rows of the result, held in the CPU's registers.

Addresses are integers, in bytes, and nothing here checks bounds.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from dasknys._blocks.simd.jit import intrinsic
from dasknys._blocks.simd.registers import emit_prefetch, emit_spread

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
# Elsewhere BLAS may have matrix units, which vectors cannot match.
SUITS_THIS_CPU = "+avx2" in _FEATURES and "+fma" in _FEATURES
# The sums take ROWS x MOST_REGISTERS registers: 24 of the 32 in AVX-512, or 12 of the 16 in AVX2.
ROWS = 6
REGISTER_BYTES, MOST_REGISTERS = (64, 4) if "+avx512f" in _FEATURES else (32, 2)


@intrinsic
def add_block(
    _: Any, like: Any, registers: Any, depth: Any, left: Any, right: Any, out: Any, ahead: Any
) -> Any:
    """`out += left @ right`, for ROWS rows that are so many `registers` wide.

    `left` is an address with two strides: between its rows, and between its columns. `right` and
    `out` are addresses with the stride between their rows. So is `ahead`, whose `depth` places are
    brought into the cache meanwhile.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        element = context.get_value_type(like.dtype)
        register = ir.VectorType(element, REGISTER_BYTES * 8 // like.dtype.bitwidth)
        operands = [cgutils.unpack_tuple(builder, each) for each in args[3:]]
        for count in range(1, MOST_REGISTERS + 1):
            with builder.if_then(builder.icmp_signed("==", args[1], args[1].type(count))):
                _emit_block(builder, register, count, args[2], operands)

    matrix, place = types.UniTuple(types.intp, 3), types.UniTuple(types.intp, 2)
    return types.void(like, types.intp, types.intp, matrix, place, place, place), emit


def _emit_block(
    builder: Any, register: Any, count: int, depth: Any, operands: Sequence[Sequence[Any]]
) -> None:
    (left, left_down, left_across), right, out, ahead = operands

    def moved(place: Sequence[Any], steps: Any) -> Any:
        address, stride = place
        steps = stride.type(steps) if isinstance(steps, int) else steps
        return builder.add(address, builder.mul(stride, steps))

    def registers_at(address: Any) -> list[Any]:
        places = (builder.add(address, address.type(j * REGISTER_BYTES)) for j in range(count))
        return [builder.inttoptr(place, register.as_pointer()) for place in places]

    sums = [[cgutils.alloca_once(builder, register) for _ in range(count)] for _ in range(ROWS)]
    for i, row in enumerate(sums):
        for total, place in zip(row, registers_at(moved(out, i)), strict=True):
            builder.store(ir.Constant(register, None), total)
            emit_prefetch(builder, builder.ptrtoint(place, depth.type))

    with cgutils.for_range(builder, depth) as loop:
        emit_prefetch(builder, moved(ahead, loop.index))
        vectors = [builder.load(at, align=4) for at in registers_at(moved(right, loop.index))]
        column = moved((left, left_across), loop.index)
        for i, row in enumerate(sums):
            entry = builder.inttoptr(moved((column, left_down), i), register.element.as_pointer())
            factor = emit_spread(builder, builder.load(entry), register)
            for total, vector in zip(row, vectors, strict=True):
                term = builder.fmul(factor, vector, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

    for i, row in enumerate(sums):
        for total, place in zip(row, registers_at(moved(out, i)), strict=True):
            added = builder.fadd(builder.load(place, align=4), builder.load(total))
            builder.store(added, place, align=4)

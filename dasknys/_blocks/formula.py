"""An entrywise expression, such as `s[:, None] * exp(K) * s`, as a step on the entries of K."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.arrays import Block
from dasknys._blocks.steps import EntryStep, Vector


def converted(entries: Block, dtype: str) -> Block:
    return arrays.cast(entries, np.dtype(dtype))


# The functions that a store may name. Their names are part of its format.
_OPERATORS = (
    "add sub mul truediv floordiv mod pow and_ or_ xor neg pos abs invert lt le gt ge eq ne"
)
_NAMED: dict[str, Callable[..., Any]] = {
    **{f"numpy.{name}": each for name, each in vars(np).items() if isinstance(each, np.ufunc)},
    **{f"numpy.{name}": getattr(np, name) for name in ("clip", "round", "where", "nan_to_num")},
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    "astype": converted,
}


class Instruction(NamedTuple):
    """It puts one value on a stack: the "entries", the next "vector", a "constant" or a "call"."""

    kind: str
    # The constant; or the function, and how many arguments that takes off the stack.
    value: Any = None
    arguments: int = 0


class Formula(EntryStep):
    """Its program is in postfix order, so that formulas are combined by joining their programs."""

    def __init__(self, program: Sequence[Instruction], *vectors: Vector) -> None:
        super().__init__(*vectors)
        self.program = tuple(program)

    @classmethod
    def of_call(cls, function: Callable[..., Any], operands: Sequence["Formula"]) -> "Formula":
        program = [instruction for operand in operands for instruction in operand.program]
        vectors = (vector for operand in operands for vector in operand.vectors)
        return cls([*program, Instruction("call", function, len(operands))], *vectors)

    @classmethod
    def from_saved(cls, saved: Sequence[Sequence[Any]]) -> "Formula":
        return cls(
            [
                Instruction(kind, _NAMED[value] if kind == "call" else value, arguments)
                for kind, value, arguments in saved
            ]
        )

    def as_saved(self) -> list[list[Any]] | None:
        """Return it as JSON; or None, if a function has no name or a constant is not finite."""
        names, saved = {function: name for name, function in _NAMED.items()}, []
        for kind, value, arguments in self.program:
            if (
                value not in names
                if kind == "call"
                else value in (np.inf, -np.inf) or value != value
            ):
                return None
            saved.append([kind, names[value] if kind == "call" else value, arguments])
        return saved

    def apply(self, entries: Block, *values: Block) -> Block:
        stack: list[Any] = []
        vectors = iter(values)
        for kind, value, count in self.program:
            if kind == "call":
                stack[-count:] = [value(*stack[-count:])]
            elif kind == "constant":
                stack.append(value)
            else:
                stack.append(entries if kind == "entries" else next(vectors))
        return stack[0]

    def __sizeof__(self) -> int:
        """Dask takes this for the size of the message."""
        return sum(vector.values.nbytes for vector in self.vectors)


ENTRIES = Formula([Instruction("entries")])

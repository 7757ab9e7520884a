"""What an expression has made of a kernel matrix, for as long as that can be followed."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from dasknys._blocks import arrays
from dasknys._blocks.formula import ENTRIES, Formula, Instruction
from dasknys._blocks.kernels.functions import Kernel
from dasknys._blocks.steps import Vector
from dasknys._inputs.matrix import Matrix
from dasknys._inputs.origin import UNKNOWN, Structure

# A loop such as `K = K * K` would otherwise double the program each time round.
_LONGEST_PROGRAM = 128


class _LostKernel(Structure):
    def lost(self) -> Structure:
        return self


# That of an array whose every entry is still evaluated, though its points are no longer known.
LOST_KERNEL = _LostKernel()


@dataclass(frozen=True, eq=False)
class KernelStructure(Structure):
    """Its entries are `formula(kernel(X[rows], Y[cols]))`."""

    kernel: Kernel
    X: Matrix
    Y: Matrix
    # A range or an array of positions each.
    rows: Any
    cols: Any
    formula: Formula = ENTRIES
    # Whether the array holds the entries, so that reading them beats evaluating them.
    is_stored: bool = False
    # Whether it is the very array of `kernel_matrix`, whose function must be symmetric.
    is_original: bool = False

    @property
    def is_square(self) -> bool:
        """Whether its rows and its columns stand for the same points."""
        return self.X is self.Y and _are_same(self.rows, self.cols)

    def computed_formula(self, client: Any) -> Formula:
        """Compute the vectors and the constants that are Dask arrays, such as `K.sum(axis=1)`."""
        program, vectors = list(self.formula.program), self.formula.vectors
        lazy = {k: each.value for k, each in enumerate(program) if isinstance(each.value, da.Array)}
        constants, columns = dask.compute(lazy, [each.values for each in vectors], scheduler=client)
        for k, value in constants.items():
            program[k] = Instruction("constant", value.item())
        pairs = zip(columns, vectors, strict=True)
        return Formula(program, *(Vector(arrays.to_host(new), old.axis) for new, old in pairs))

    def lost(self) -> Structure:
        return UNKNOWN if self.is_stored else LOST_KERNEL

    def rechunked(self) -> Structure:
        return self._changed()

    def persisted(self) -> Structure:
        # To compute such a constant again would take the pass that `persist` was meant to save.
        is_lazy = any(isinstance(each.value, da.Array) for each in self.formula.program)
        return UNKNOWN if is_lazy else self._changed(is_stored=True)

    def transposed(self) -> Structure:
        formula, kernel = self.formula.transposed(), self.kernel.swapped()
        return self._changed(
            kernel=kernel, X=self.Y, Y=self.X, rows=self.cols, cols=self.rows, formula=formula
        )

    def indexed(self, rows: Any, cols: Any) -> Structure:
        if isinstance(rows, da.Array) or isinstance(cols, da.Array):
            return self.lost()
        formula = self.formula.within(rows, cols)
        return self._changed(
            rows=_picked(self.rows, rows), cols=_picked(self.cols, cols), formula=formula
        )

    def entrywise(self, function: Callable[..., Any], operands: Sequence[Any]) -> Structure:
        formulas = [formula for each in operands if (formula := self._formula_of(each))]
        formula = Formula.of_call(function, formulas)
        is_stored = all(each.is_stored for each in operands if isinstance(each, KernelStructure))
        if len(formulas) < len(operands) or len(formula.program) > _LONGEST_PROGRAM:
            return UNKNOWN if is_stored else LOST_KERNEL
        return self._changed(formula=formula, is_stored=is_stored)

    def _changed(self, **changes: Any) -> Structure:
        return replace(self, is_original=False, **changes)

    def _formula_of(self, operand: Any) -> Formula | None:
        """Return None unless it is a number, a vector, or a function of the same entries."""
        if isinstance(operand, KernelStructure):
            has_points = (operand.kernel, operand.X, operand.Y) == (self.kernel, self.X, self.Y)
            lies_alike = _are_same(operand.rows, self.rows) and _are_same(operand.cols, self.cols)
            return operand.formula if has_points and lies_alike else None
        if isinstance(operand, np.generic | list) or type(operand) is np.ndarray:
            operand = np.array(operand).item() if np.size(operand) == 1 else np.array(operand)
        if operand is None or isinstance(operand, numbers.Real | str):
            return Formula([Instruction("constant", operand)])
        if type(operand) is not np.ndarray and not isinstance(operand, da.Array):
            return None
        if operand.size == 1:
            return Formula([Instruction("constant", operand)])
        if operand.ndim == 1 or 1 in operand.shape:
            axis = int(operand.shape[-1] > 1)
            column = operand[:, None] if operand.ndim == 1 else operand.T if axis else operand
            return Formula([Instruction("vector")], Vector(column, axis))
        return None


def _picked(positions: Any, index: Any) -> Any:
    return positions[index] if isinstance(index, slice) else np.asarray(positions)[index]


def _are_same(first: Any, second: Any) -> bool:
    if isinstance(first, range) and isinstance(second, range):
        return first == second
    return np.array_equal(first, second)

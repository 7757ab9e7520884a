"""A block that is known only by its products: SciPy's `LinearOperator`, or one like it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from dasknys._blocks import arrays, blas, task_context
from dasknys._blocks.arrays import Block
from dasknys._blocks.kinds.base import BlockKind
from dasknys._blocks.products import OmegaColumns, Term, dense_panel
from dasknys._blocks.steps import ALL


def is_operator(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape")


@dataclass(frozen=True, eq=False)
class OperatorBlock:
    operator: Any
    is_transposed: bool = False
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        m, n = map(int, self.operator.shape)
        return (n, m) if self.is_transposed else (m, n)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(getattr(self.operator, "dtype", None))

    @property
    def stored_in(self) -> np.ndarray:
        """Its vectors are NumPy's."""
        return np.empty((0, 0))

    @property
    def T(self) -> "OperatorBlock":
        return replace(self, is_transposed=not self.is_transposed)

    def times(self, X: np.ndarray) -> np.ndarray:
        try:
            product = self._applied(X)
        except (NotImplementedError, TypeError) as error:
            # SciPy calls the function that it was not given.
            is_absent = isinstance(error, NotImplementedError) or "'NoneType'" in str(error)
            if not (self.is_transposed and is_absent):
                raise
            raise ValueError(
                "This call needs products with A's transpose, and the operator has none. Give it "
                "an rmatvec or an rmatmat; or if it is symmetric, use eigh() or nystrom()."
            ) from None
        except ValueError as error:
            if "cannot reshape" not in str(error):
                raise
            raise self._wrong_shape(f"that does not fit ({error})") from error
        if product.shape != (self.shape[0], X.shape[1]):
            raise self._wrong_shape(f"of shape {product.shape} for {X.shape[1]:,} vectors")
        if product.dtype.kind == "c":
            raise TypeError("The operator gave complex numbers. Pass a real one.")
        if not np.isfinite(product).all():
            raise ValueError("A product of the operator holds NaN or infinity. Mend its function.")
        return product

    def _applied(self, X: np.ndarray) -> np.ndarray:
        """The operator gets copies, since it may write to them."""
        prefix = "r" * self.is_transposed
        if _takes_blocks(self.operator, f"{prefix}matmat"):
            return np.asarray(arrays.to_host(getattr(self.operator, f"{prefix}matmat")(X.copy())))
        # SciPy's own loop would pass columns of shape (n, 1), which few such functions expect.
        matvec = getattr(self.operator, f"{prefix}matvec", None)
        return np.column_stack([np.array(matvec(x.copy())) for x in X.T])  # type: ignore[misc]

    def _wrong_shape(self, what: str) -> ValueError:
        return ValueError(
            f"The operator has shape {self.operator.shape}, and gave a product {what}. Correct "
            "its shape or its function."
        )


def _takes_blocks(operator: Any, method: str) -> bool:
    if hasattr(operator, own := f"_CustomLinearOperator__{method}_impl"):
        return getattr(operator, own) is not None
    names = [f"_{method}", *["_adjoint"] * method.startswith("r")]
    owners = [getattr(getattr(operator, name, None), "__qualname__", "") for name in names]
    return hasattr(operator, method) and not all(o.startswith("LinearOperator.") for o in owners)


def has_no_entries(*_: Any, **__: Any) -> NoReturn:
    raise TypeError("This needs A's entries, and an operator has only products. Pass an array.")


class OperatorKind(BlockKind):
    can_shift = has_views = is_worth_moving = False
    usual_density = None

    def owns(self, block: Block) -> bool:
        return isinstance(block, OperatorBlock)

    def density(self, block: Block) -> None:
        return None

    def entry_bytes(self, itemsize: int, density: float | None) -> float:
        return 0

    def accumulate(
        self, terms: Sequence[Term], operand: OmegaColumns | Block, dtype: np.dtype
    ) -> None:
        for block, inner, out, top, width in terms:
            with task_context.timed("generate"):
                X = dense_panel(operand, range(inner, inner + block.shape[1]), ALL, dtype, None)
            # The pool is idle meanwhile, so the operator's own BLAS may have its threads.
            with blas.threads(task_context.current().threads):
                product = block.times(X[:, :width]).astype(dtype, copy=False)
            out[top : top + len(product), :width] += arrays.to_device(product, out)

    stored_values = nonzeros = row_extremes = mirrored = empty = by_rows = has_no_entries
    slabs = applied = parts_to_measure = measure = panel_height = panel = has_no_entries


OPERATORS = OperatorKind()

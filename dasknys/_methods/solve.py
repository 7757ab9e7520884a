"""Preconditioned conjugate gradients against the true A."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import dask.array as da
import numpy as np
from distributed import Client

from dasknys._blocks import arrays
from dasknys._blocks.core import DOUBLE
from dasknys._errors import ConvergenceWarning
from dasknys._graphs import checks, tall
from dasknys._graphs.graph import Graph
from dasknys._inputs.arguments import checked_vectors, host_columns, real
from dasknys._inputs.matrix import Matrix, MatrixLike, VectorsLike
from dasknys._methods.call import Call
from dasknys._methods.first_product import FirstProduct
from dasknys._methods.nystrom import nystrom
from dasknys._planning.planner import positive
from dasknys._results.approximation import NystromApproximation, factors_of
from dasknys._results.solution import Solution
from dasknys._running.runner import Runner

Operator = Callable[[np.ndarray], np.ndarray]
_DEFAULT_R = 500


def solve(
    A: MatrixLike,
    b: VectorsLike,
    mu: float,
    *,
    approx: NystromApproximation | Literal[False] | None = None,
    rtol: float = 1e-8,
    maxiter: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve (A + mu I) x = b for a positive semidefinite A, like `scipy.sparse.linalg.cg`.

    Use it for kernel ridge regression or a Gaussian process, where `approx.solve` is too rough.

    The products with A and the preconditioner run on the workers, in float64; the caller holds a
    few arrays of b's size. A lazy A is made again in every iteration, so persist it if it fits.

    Parameters
    ----------
    b : one right-hand side, or several as columns.
    approx : the preconditioner. None makes one with r = min(n, 500); False uses none.
    maxiter : by default 1,000. A `ConvergenceWarning` says so if `rtol` is not met.

    Examples
    --------
    >>> import dasknys as dn
    >>> import numpy as np
    >>> A = dn.kernel_matrix(np.linspace(0, 1, 500)[:, None], sigma=0.2)
    >>> b = np.ones(500)
    >>> x = dn.solve(A, b, 0.1).x
    >>> np.allclose(A.compute() @ x + 0.1 * x, b)
    True
    """
    matrix = Matrix(A)
    n = matrix.require_square("Conjugate gradients need a symmetric matrix.")
    b = checked_vectors("b", b, n)
    mu, rtol = real("mu", mu, zero=True), real("rtol", rtol)
    limit = 1000 if maxiter is None else positive("maxiter", maxiter)
    factors = None if approx is None or approx is False else factors_of(approx, matrix)
    if factors and client is None:
        client = factors.B.client
    call = Call("solve", matrix, client, progress)
    computed = b.compute(scheduler=call.client) if isinstance(b, da.Array) else b
    columns = host_columns("b", computed).astype(DOUBLE)
    if approx is None:
        approx = nystrom(A, min(n, _DEFAULT_R), seed=0, client=call.client, progress=progress)
    precondition: Operator = approx.preconditioner(mu).matmat if approx else np.copy
    # So that no square overflows or vanishes.
    scale = abs(columns).max(axis=0, initial=0)
    scale[scale == 0] = 1

    def work(runner: Runner) -> tuple[Solution, str]:
        multiply = _multiplier(matrix, runner, columns.shape[1])
        return _conjugate_gradients(
            lambda x: multiply(x) + mu * x,
            precondition,
            columns / scale,
            rtol,
            limit,
            runner.progress,
        )

    solution, obstacle = call.run(work)
    if not solution.converged:
        warnings.warn(
            f"solve did not converge: the residual is {solution.residual:.2g} after "
            f"{solution.iterations} iterations, and rtol is {rtol:g}. {obstacle}",
            ConvergenceWarning,
            stacklevel=2,
        )
    x = arrays.to_device((solution.x * scale).reshape(b.shape), computed)
    return replace(solution, x=da.from_array(x, b.chunks) if isinstance(b, da.Array) else x)


def _multiplier(matrix: Matrix, runner: Runner, width: int) -> Operator:
    product = FirstProduct(matrix.in_double(), runner, None, width)

    def multiply(x: np.ndarray) -> np.ndarray:
        graph = Graph()
        vectors = graph.send("vectors", 0, x)
        pieces = product.build(graph, product.place(range(x.shape[1])), lambda rank, cols: vectors)
        on_host = tall.each(graph, "host", pieces, arrays.to_host)
        # The residual measures progress here, not how far each pass over A has come.
        blocks = runner.run(graph, [], on_host, silent=True).fetched
        y = np.empty_like(x)
        for (box, _), block in zip(pieces, blocks, strict=True):
            y[box.slices] = block
        if not np.isfinite(y).all():
            raise ValueError(checks.NOT_FINITE)
        return y

    return multiply


def _conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    b: np.ndarray,
    rtol: float,
    limit: int,
    show: Callable[[float], None],
) -> tuple[Solution, str]:
    """Each column runs its own recurrence, and drops out when it has converged."""
    sizes = np.maximum(np.linalg.norm(b, axis=0), np.finfo(float).tiny)
    x, residual = np.zeros_like(b), b.copy()
    errors = np.linalg.norm(residual, axis=0) / sizes
    iterations, obstacle = 0, ""
    while errors.max(initial=0) > rtol and not obstacle:
        active = np.flatnonzero(errors > rtol)
        direction, before = np.zeros((len(b), len(active))), np.ones(len(active))
        while len(active):
            if iterations == limit:
                obstacle = "Raise maxiter or mu, or pass an approx with a larger r."
                break
            z = precondition(residual[:, active])
            now = (z * residual[:, active]).sum(axis=0)
            direction = z + now / before * direction
            image = multiply(direction)
            curvature = (direction * image).sum(axis=0)
            iterations += 1
            if (curvature <= 0).any():
                obstacle = "A + mu I is not positive definite: raise mu."
                break
            x[:, active] += now / curvature * direction
            residual[:, active] -= now / curvature * image
            reached = np.linalg.norm(residual[:, active], axis=0) / sizes[active]
            show(math.log(np.clip(reached.max(), rtol, 1)) / math.log(rtol))
            going = reached > rtol
            active, direction, before = active[going], direction[:, going], now[going]
        # The recurrence drifts from the true residual, so measure that and restart if need be.
        worst, residual = errors.max(), b - multiply(x)
        errors = np.linalg.norm(residual, axis=0) / sizes
        if errors.max() > worst / 2 and not obstacle:
            obstacle = "Rounding allows no smaller residual: raise rtol or mu."
    worst = float(errors.max(initial=0))
    return Solution(x, iterations, worst, worst <= rtol), obstacle

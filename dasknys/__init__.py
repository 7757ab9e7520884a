"""Random sketching (B = AΩ) and Nyström approximation (A ≈ B C⁺ Bᵀ) on Dask.

Only the names in `__all__` are supported. They are imported on first use, so that the command
line answers at once and nothing touches CUDA or MPI before it is asked to.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dasknys import _hooks

if TYPE_CHECKING:
    from dasknys._calls.approximation import NystromApproximation
    from dasknys._calls.distribute import distribute
    from dasknys._calls.kernel_matrix import kernel_matrix
    from dasknys._calls.nystrom import nystrom
    from dasknys._calls.random_matrix import random_matrix
    from dasknys._calls.relative_error import relative_error
    from dasknys._calls.report import Report
    from dasknys._calls.sketch import Sketch, sketch
    from dasknys._calls.solve import Solution, solve
    from dasknys._errors import ClusterError, ConvergenceWarning
    from dasknys._frontend.read import read_matrix
    from dasknys._frontend.store import load
    from dasknys._planning.plan import Plan
    from dasknys._planning.planner import plan_nystrom, plan_sketch
    from dasknys._running.mpi import mpi_client

__version__ = "0.1.0"

__all__ = [
    "ClusterError",
    "ConvergenceWarning",
    "NystromApproximation",
    "Plan",
    "Report",
    "Sketch",
    "Solution",
    "distribute",
    "kernel_matrix",
    "load",
    "mpi_client",
    "nystrom",
    "plan_nystrom",
    "plan_sketch",
    "random_matrix",
    "read_matrix",
    "relative_error",
    "sketch",
    "solve",
]

_MODULES = {
    "ClusterError": "_errors",
    "ConvergenceWarning": "_errors",
    "NystromApproximation": "_calls.approximation",
    "Plan": "_planning.plan",
    "Solution": "_calls.solve",
    "load": "_frontend.store",
    "mpi_client": "_running.mpi",
    "plan_nystrom": "_planning.planner",
    "plan_sketch": "_planning.planner",
    "read_matrix": "_frontend.read",
}

_hooks.providers.update(
    as_html="dasknys._frontend.display:as_html",
    as_text="dasknys._frontend.display:as_text",
    plot_plan="dasknys._frontend.plots:plot_plan",
    plot_spectrum="dasknys._frontend.plots:plot_spectrum",
    progress="dasknys._frontend.progress:progress",
    save="dasknys._frontend.store:save",
)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # or a user's type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'dasknys' has no attribute {name!r}")
        module = _MODULES.get(name, f"_calls.{name.lower()}")
        globals()[name] = getattr(importlib.import_module(f"dasknys.{module}"), name)
        return globals()[name]

"""The errors and warnings that no built-in class covers, and imports that name their extra."""

import importlib
from typing import Any


class ClusterError(RuntimeError):
    """The cluster lost the scheduler, the workers or the data that a call needs."""


class ConvergenceWarning(UserWarning):
    """A tolerance was not met. The result is the best that was reached."""


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install the '{extra}' extra, "
            f'dasknys[{extra}]: run pip install ".[{extra}]" in the dasknys checkout.'
        ) from error

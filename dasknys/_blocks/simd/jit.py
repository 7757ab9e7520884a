"""Numba compilation that is cached wherever a cache can be written."""

import functools
import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numba.extending

# Division by zero need not raise here, and the check would keep loops from vectorising.
# The kernels allocate nothing, so they can do without atomic reference counts (_nrt).
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}

inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", **_OPTIONS)
intrinsic: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic


def compiled(*signatures: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile for exactly these signatures, so array layouts never cause a recompilation."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**_OPTIONS, **options)(function)
        _enable_caching(kernel)
        for signature in signatures:
            try:
                kernel.compile(signature)
            except OSError:
                # A full disk or quota. Numba has the code by then, and only fails to save it.
                if signature.args not in kernel.overloads:
                    raise
        kernel.disable_compile()
        return kernel

    return decorate


def compiled_on_demand(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile for the types of each call, when they come: there are too many to do them all."""
    kernel = numba.njit(**_OPTIONS)(function)
    _enable_caching(kernel)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        try:
            return kernel(*args)
        except OSError:
            # As above: it has been compiled, and not yet run.
            return kernel(*args)

    return call


def _enable_caching(kernel: Any) -> None:
    try:
        kernel.enable_caching()
    except RuntimeError:
        # Neither the package nor the home directory is writable, as in many containers.
        config: Any = numba.config
        if folder := _private_temporary_folder():
            original, config.CACHE_DIR = config.CACHE_DIR, folder
            try:
                kernel.enable_caching()
            finally:
                config.CACHE_DIR = original


def _private_temporary_folder() -> str | None:
    """A folder that only this user can write, because Numba unpickles what it finds there."""
    try:
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        folder = Path(tempfile.gettempdir(), f"dasknys-numba-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    private = status.st_uid == user and not status.st_mode & 0o022
    return str(folder) if private and os.access(folder, os.W_OK) else None

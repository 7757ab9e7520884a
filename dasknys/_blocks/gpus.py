"""Keep CuPy's current GPU that of the block in hand."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from dasknys._extras import require

F = TypeVar("F", bound=Callable[..., Any])
_thread = threading.local()


def storage_of(x: Any) -> Any:
    """Return the array inside a block of our own types; or any other block itself."""
    return x.stored_in if hasattr(type(x), "stored_in") else x


def is_cupy(x: Any) -> bool:
    return type(storage_of(x)).__module__.partition(".")[0] in ("cupy", "cupyx")


@contextlib.contextmanager
def device_kept() -> Iterator[None]:
    """Afterwards the thread has the GPU that it had before, whatever `use_device_of` did."""
    try:
        yield
    finally:
        if (before := vars(_thread).pop("device", None)) is not None:
            before.use()


def use_device_of(x: Any) -> None:
    """CuPy works on the thread's current GPU, and each new thread starts on the first."""
    if is_cupy(x) and _device_of(x) != (current := sys.modules["cupy"].cuda.Device()):
        vars(_thread).setdefault("device", current)
        _device_of(x).use()


def _device_of(x: Any) -> Any:
    """A sparse matrix's own `device` raises."""
    return x.data.device if hasattr(x, "tocsc") else storage_of(x).device


def first_on_a_gpu(values: Any) -> Any:
    """Among nested lists, tuples and dicts. None if there is none."""
    if is_cupy(values):
        return values
    if "cupy" in sys.modules and isinstance(values, dict | list | tuple):
        found = map(first_on_a_gpu, values.values() if isinstance(values, dict) else values)
        return next((each for each in found if each is not None), None)
    return None


def on_its_device(function: F) -> F:
    """For a function of blocks that can be called outside our own tasks."""

    @functools.wraps(function)
    def placed(*args: Any, **options: Any) -> Any:
        block = first_on_a_gpu((args, options))
        with contextlib.nullcontext() if block is None else _device_of(block):
            return function(*args, **options)

    return cast(F, placed)


def memory() -> int:
    """All of the current GPU's, in bytes."""
    _, total = require("cupy", "cuda12", "A GPU").cuda.Device().mem_info
    return int(total)

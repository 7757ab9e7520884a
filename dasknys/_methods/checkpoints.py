"""`checkpoint=`: tie a folder to one call, so that only the same call can go on from it."""

import contextlib
import functools
import hashlib
import inspect
import numbers
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar, cast

import cloudpickle
import dask
import numpy as np
from distributed import Client

from dasknys._blocks import arrays
from dasknys._blocks.kinds.operators import is_operator
from dasknys._inputs.arguments import checked_omega
from dasknys._inputs.containers import selected
from dasknys._inputs.matrices import matrix_of, matrix_or_operator
from dasknys._inputs.matrix import Matrix
from dasknys._inputs.stamps import Stamp, local_path
from dasknys._results.approximation import NystromApproximation
from dasknys._running import launch
from dasknys._running.saves.folder import Checkpoint
from dasknys._running.saves.keeper import duration

F = TypeVar("F", bound=Callable[..., Any])
Folder: TypeAlias = str | os.PathLike[str]
_CORNER = 8
# Dask names what it cannot hash, or is told not to, by a UUID: with its dashes, or of version 4.
_RANDOM_NAME = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-|\b[0-9a-f]{12}4[0-9a-f]{3}[89ab]")

# That of the public call under way, for the calls that it is made of.
current: ContextVar[Checkpoint | None] = ContextVar("checkpoint", default=None)
_outer: ContextVar[contextlib.ExitStack | None] = ContextVar("outer", default=None)


def with_a_checkpoint(method: F) -> F:
    """Act on a method's `checkpoint` argument. Its first argument is the matrix."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def resumable(*args: Any, **options: Any) -> Any:
        if options.get("checkpoint") is None:
            return method(*args, **options)
        bound = signature.bind(*args, **options)
        bound.apply_defaults()
        with contextlib.ExitStack() as own:
            held = _held(method.__name__, bound.arguments)
            token = current.set((_outer.get() or own).enter_context(held))
            own.callback(current.reset, token)
            return method(*bound.args, **bound.kwargs)

    return cast(F, resumable)


@contextlib.contextmanager
def kept_until_the_end() -> Iterator[None]:
    """Remove the checkpoints of the calls inside only if all that is inside succeeds."""
    with contextlib.ExitStack() as stack:
        stack.callback(_outer.reset, _outer.set(stack))
        yield


@contextlib.contextmanager
def _held(method: str, arguments: dict[str, Any]) -> Iterator[Checkpoint]:
    """It fills in the seed, if the caller has left that open."""
    folder = arguments["checkpoint"]
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise TypeError(f"checkpoint must be the path of a folder; got {folder!r}.")
    call, given = _described(method, arguments), arguments.get("seed")
    seed = checked_omega(given, "auto", 1).seed if "seed" in arguments else None
    checkpoint = Checkpoint(local_path(folder), duration("checkpoint-every", None))
    was_claimed = is_finished = False
    try:
        if note := checkpoint.note():
            seed = note["seed"] if given is None else seed
            _require_the_same(
                checkpoint, note["call"] | {"seed": note["seed"]}, call | {"seed": seed}
            )
        checkpoint.claim({"call": call, "seed": seed})
        was_claimed = True
        if "seed" in arguments:
            arguments["seed"] = seed
        yield checkpoint
        is_finished = True
    finally:
        checkpoint.release(is_finished=is_finished, was_claimed=was_claimed)


def _require_the_same(
    checkpoint: Checkpoint, old: Mapping[str, Any], new: Mapping[str, Any]
) -> None:
    for name, value in new.items():
        before = old.get(name, value)
        if name == "values":
            # Another processor may round them differently.
            size = 1e-5 * np.abs(value).max()
            is_same = len(before) == len(value) and np.allclose(before, value, 1e-5, size)
        else:
            is_same = before == value or (name == "token" and None in (before, value))
        if not is_same:
            other = f"a call with {name}={before!r}, and this one has {value!r}"
            if name in ("values", "token", "data"):
                other = f"another matrix, or one that is made in another way (see its {name})"
            raise ValueError(
                f"The checkpoint {checkpoint.folder} belongs to {other}. Repeat that call, or name "
                "another folder, or remove this one."
            )


def _described(method: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    (name, A), *others = arguments.items()
    with warnings.catch_warnings():
        # The method itself gives them.
        warnings.simplefilter("ignore")
        if is_operator(A):
            matrix = matrix_or_operator(A, name)
        else:
            chosen = selected(A, name, arguments.get("layer"), arguments.get("dim"))
            matrix = matrix_of(chosen, name, masked=method == "pca")
    client = launch.find_client(arguments["client"], matrix.futures)
    unimportant = "seed", "checkpoint", "client", "progress", "algorithm", "grid", "grids"
    found = {"function": method, "shape": list(matrix.shape), "dtype": matrix.stored_dtype.name}
    found |= {name: _plain(value, client) for name, value in others if name not in unimportant}
    layers = getattr(getattr(matrix.array, "dask", None), "layers", None)
    is_named = matrix.is_dask and layers and not any(map(_RANDOM_NAME.search, map(str, layers)))
    return found | {
        "token": matrix.array.name if is_named else None,
        "data": _digest(dict(matrix.array.dask) if matrix.is_dask else matrix.array),
        "values": _corners(matrix, client),
    }


def _plain(value: Any, client: Client | None) -> Any:
    if value is None or isinstance(value, bool | np.bool_ | str | numbers.Real):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, NystromApproximation):
        return f"r = {value.r}, seed {value.seed}"
    if callable(value):
        code = getattr(getattr(value, "__code__", None), "co_code", b"")
        name = getattr(value, "__qualname__", type(value).__name__)
        return f"the function {name}, {hashlib.sha256(code).hexdigest()[:8]}"
    [computed] = dask.compute(value, scheduler=client, traverse=False)
    is_a_list = isinstance(computed, list | tuple | range)
    return "an array with the hash " + _digest(np.asarray(computed) if is_a_list else computed)


def _corners(matrix: Matrix, client: Client | None) -> list[float]:
    """Sum the rows of two small corners. A token cannot know what a function will read."""
    if not matrix.has_entries:
        ramp = np.linspace(1, 2, matrix.shape[1], dtype=matrix.dtype)[:, None]
        return matrix.array.times(ramp)[: 2 * _CORNER, 0].tolist()
    corners = [matrix.array[own, own] for own in (slice(_CORNER), slice(-_CORNER, None))]
    if matrix.is_dask:
        lazy = (each.map_blocks(_on_the_host, meta=np.empty((0, 0))) for each in corners)
        corners = dask.compute(*lazy, scheduler=client)
    # By position, so that columns in another order show.
    finite = (np.nan_to_num(_on_the_host(each), posinf=0, neginf=0) for each in corners)
    return [float(row @ np.linspace(1, 2, len(row))) for each in finite for row in each]


def _on_the_host(block: Any) -> np.ndarray:
    return np.array(arrays.to_host(arrays.dense(arrays.plain(arrays.unmasked(block)))), float)


def _digest(item: Any) -> str:
    """Hash the arrays of numbers and the files that it refers to, however deep and in any order."""
    found: set[bytes] = set()

    class Collector(cloudpickle.Pickler):
        def persistent_id(self, each: Any) -> str | None:
            if isinstance(each, Stamp):
                found.add(repr((each.version, each.checksum)).encode())
            elif isinstance(each, np.ndarray) and each.dtype.kind in "biuf":
                rows = np.atleast_1d(np.asarray(each))
                digest, step = hashlib.sha256(), max(1, (1 << 20) // max(1, rows[:1].size))
                for top in range(0, len(rows), step):
                    digest.update(rows[top : top + step].tobytes())
                found.add(digest.digest())
            elif not inspect.isfunction(each):
                # A function's own variables may change as it runs.
                return None
            return "seen"

    # What cannot be pickled, as a lock cannot, leaves only the token and the values.
    with open(os.devnull, "wb") as nowhere, contextlib.suppress(Exception):
        Collector(nowhere).dump(item)
        return hashlib.sha256(b"".join(sorted(found))).hexdigest()[:32]
    return ""

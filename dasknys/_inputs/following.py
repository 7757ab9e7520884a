"""Dask arrays whose labels and structure follow them through the usual operations.

Dask itself does each operation. A rule then works out the result's `Origin` from the operands'.
An operation with no rule leaves no mark, and `origin_of` says later what has been lost.
"""

import functools
import numbers
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from dasknys._blocks.formula import converted
from dasknys._inputs import dask_arrays
from dasknys._inputs.axes import Axis, merged
from dasknys._inputs.origin import UNKNOWN, Origin, mark_of, origin_of

# It gets the result and the operation's arguments. It returns None if it cannot follow them.
Rule = Callable[..., Origin | None]


class FollowedArray(da.Array):
    """Its methods are Dask's own, each wrapped with its row of `_RULES`."""

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]

    @property
    def _elemwise(self) -> Callable[..., Any]:
        """Functions such as `dask.array.exp` and `clip` come through here."""
        return _following(super()._elemwise, _entrywise)

    def __dask_postpersist__(self) -> tuple[Any, ...]:
        rebuild, arguments = super().__dask_postpersist__()
        return functools.partial(_rebuilt, rebuild, origin_of(self)), arguments

    def __setitem__(self, index: Any, value: Any) -> None:
        before = origin_of(self)
        super().__setitem__(index, value)
        replace(before.copied(), structure=before.structure.lost(), file=None).mark(self)


def attach(origin: Origin, A: da.Array) -> da.Array:
    """Mark an array that has just been made, and that nobody else has."""
    origin.mark(A)
    has_names = any(axis.is_known or axis.is_lost for axis in origin.axes)
    is_plain = origin.structure is UNKNOWN and not (has_names or origin.on_gpu or origin.density)
    return A if is_plain else followed(A)


def followed(A: da.Array) -> da.Array:
    A.__class__ = FollowedArray
    return A


def _following(operation: Callable[..., Any], rule: Rule | None) -> Callable[..., Any]:
    @functools.wraps(operation)
    def follow(*args: Any, **options: Any) -> Any:
        result = operation(*args, **options)
        if type(result) not in (da.Array, FollowedArray) or not result.ndim:
            return result
        # An operation that changes nothing returns the same step, which has its mark already.
        is_marked = mark_of(dask_arrays.last_step(result)) is not None
        if rule and not is_marked and (origin := rule(result, *args, **options)):
            origin.mark(result)
        return followed(result)

    return follow


def _rebuilt(
    rebuild: Callable[..., Any],
    origin: Origin,
    graph: Mapping[Any, Any],
    *args: Any,
    **options: Any,
) -> da.Array:
    """`dask.optimize` comes here as well as `persist`, with tasks that are yet to run."""
    A = rebuild(graph, *args, **options)
    if len(graph) == np.prod(A.numblocks):
        return attach(origin.persisted(), A)
    return attach(replace(origin.copied(), structure=origin.structure.rechunked()), A)


def _persisted(_: da.Array, A: da.Array, **__: Any) -> Origin:
    return origin_of(A).persisted()


def _rechunked(_: da.Array, A: da.Array, *__: Any, **___: Any) -> Origin:
    return replace(origin_of(A).copied(), structure=origin_of(A).structure.rechunked())


def _transposed(_: da.Array, A: da.Array, *order: Any, axes: Any = None) -> Origin | None:
    order = order[0] if len(order) == 1 else order or axes
    if A.ndim != 2 or (order is not None and order[0] % 2 == 0):
        return _rechunked(_, A) if A.ndim <= 2 else None
    origin = origin_of(A).copied()
    structure = origin_of(A).structure.transposed()
    return replace(origin, axes=origin.axes[::-1], structure=structure, file=None)


def _indexed(result: da.Array, A: da.Array, index: Any) -> Origin | None:
    parts = list(index) if isinstance(index, tuple) else [index]
    if any(np.ndim(part) > 1 for part in parts if not isinstance(part, slice)):
        return None
    at = next((k for k, part in enumerate(parts) if part is ...), len(parts))
    given = sum(part is not None and part is not ... for part in parts)
    parts[at : at + 1] = [slice(None)] * (A.ndim - given)
    # The caller may change its own array of positions afterwards.
    parts = [np.array(part) if _is_positions(part) else part for part in parts]

    origin, sides, axes = origin_of(A), iter(range(A.ndim)), []
    for part in parts:
        axis = Axis() if part is None else origin.axis(next(sides))
        if part is None or isinstance(part, slice) or np.ndim(part):
            axes.append(axis if part is None else axis.picked(part))
    is_matrix = len(parts) == A.ndim == result.ndim == 2
    structure = origin.structure.indexed(*parts) if is_matrix else UNKNOWN
    return replace(origin, axes=tuple(axes), structure=structure, file=None)


def _is_positions(part: Any) -> bool:
    return not isinstance(part, slice | da.Array) and np.ndim(part) == 1


def _entrywise(
    result: da.Array, function: Callable[..., Any], *operands: Any, **options: Any
) -> Origin:
    lazy = [(each, origin_of(each)) for each in operands if isinstance(each, da.Array)]
    # Dimensions meet from the right, and one that is broadcast has no say.
    axes = tuple(
        merged([of.axis(k) for A, of in lazy if A.ndim >= -k and (A.shape[k] == 1) == (side == 1)])
        for k, side in zip(range(-result.ndim, 0), result.shape, strict=True)
    )
    whole = {id(A): origin for A, origin in lazy if A.shape == result.shape}
    structures = (origin.structure for origin in whole.values() if origin.structure is not UNKNOWN)
    structure = next(structures, UNKNOWN)
    terms = [whole[id(each)].structure if id(each) in whole else each for each in operands]
    return Origin(
        axes,
        structure.lost() if options else structure.entrywise(function, terms),
        on_gpu=any(origin.on_gpu for _, origin in lazy),
        density=next((origin.density for origin in whole.values()), None),
        decoding=next((origin.decoding for origin in whole.values()), None),
    )


def _operator(function: Callable[..., Any], *, reflected: bool = False) -> Rule:
    return lambda result, *args: _entrywise(result, function, *args[:: -1 if reflected else 1])


def _converted(result: da.Array, A: da.Array, *_: Any, **__: Any) -> Origin:
    before = origin_of(A).copied()
    return replace(
        _entrywise(result, converted, A, result.dtype.name), axes=before.axes, file=before.file
    )


def _rounded(result: da.Array, A: da.Array, decimals: int = 0) -> Origin:
    return _entrywise(result, np.round, A, decimals)


def _reduced(result: da.Array, A: da.Array, axis: Any = None, *_: Any, **__: Any) -> Origin | None:
    if A.ndim != 2 or not isinstance(axis, numbers.Integral):
        return None
    axes = [origin_of(A).axis(k).softened() for k in (0, 1)]
    axes[int(axis) % 2 : int(axis) % 2 + 1] = [Axis()] * (result.ndim - 1)
    return Origin(tuple(axes))


def _ufunc(
    result: da.Array, _: da.Array, function: np.ufunc, how: str, *operands: Any, **options: Any
) -> Origin | None:
    is_entrywise = how == "__call__" and function.signature is None
    return _entrywise(result, function, *operands, **options) if is_entrywise else None


def _numpy_function(
    result: da.Array, _: da.Array, function: Any, __: Any, args: Sequence[Any], options: Any
) -> Origin | None:
    if function is np.where:
        return _entrywise(result, function, *args)
    rule = _RULES.get(function.__name__.removeprefix("nan").replace("around", "round"))
    return rule(result, *args, **options) if rule and isinstance(args[0], da.Array) else None


_BINARY = "add sub mul truediv floordiv mod pow and or xor"
_RULES: dict[str, Rule | None] = {
    "persist": _persisted,
    "rechunk": _rechunked,
    "copy": _rechunked,
    "optimize": _rechunked,
    "transpose": _transposed,
    "__getitem__": _indexed,
    "astype": _converted,
    "round": _rounded,
    "__array_ufunc__": _ufunc,
    "__array_function__": _numpy_function,
    **dict.fromkeys(["sum", "mean", "std", "var", "min", "max", "any", "all"], _reduced),
    **{
        f"__{name}__": _operator(getattr(operator, f"__{name}__"))
        for name in f"{_BINARY} neg pos abs invert lt le gt ge eq ne".split()
    },
    **{
        f"__r{name}__": _operator(getattr(operator, f"__{name}__"), reflected=True)
        for name in _BINARY.split()
    },
    # Their results stay in this class, so that a later `persist` does not hide the loss.
    **dict.fromkeys(["map_blocks", "map_overlap", "reshape", "cumsum", "dot", "__matmul__"]),
}
for _name, _rule in _RULES.items():
    if hasattr(da.Array, _name):
        setattr(FollowedArray, _name, _following(getattr(da.Array, _name), _rule))

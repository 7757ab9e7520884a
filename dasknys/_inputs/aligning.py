"""Pair new data with what a fit has seen, by name wherever both sides have names."""

from typing import Any

import numpy as np

from dasknys._display.views import some
from dasknys._errors import warn
from dasknys._inputs.axes import Axis
from dasknys._inputs.labels import Coordinates, is_from

_BY_POSITION = "pass a bare array to pair them by position"


def align(
    given: Axis, expected: Axis, name: str, whose: str, *, strict: bool = False
) -> np.ndarray | None:
    """Find where each of the expected is among the given. None means that they lie alike.

    `whose` says what is expected, as in "X's columns". With `strict`, any mismatch is an error.
    """
    refuses = strict or (given.is_firm and expected.is_firm)
    if given.is_lost or expected.is_lost:
        _warn_of_a_loss(given, expected, name, whose)
        return None
    names, wanted = ([dim for dim, _ in axis.dims] for axis in (given, expected))
    if len(wanted) > 1 and len(names) > 1 and given.dims != expected.dims:
        if sorted(given.dims) == sorted(expected.dims):
            turns = [names.index(dim) for dim in wanted]
            lengths = [length for _, length in given.dims]
            places = np.arange(np.prod(lengths)).reshape(lengths).transpose(turns).ravel()
            labels = given.labels.in_order(turns) if isinstance(given.labels, Coordinates) else None
            order = align(Axis(labels), expected, name, whose, strict=strict)
            return places if order is None else places[order]
        if given.labels is None or expected.labels is None:
            problem = (
                f"{name} runs along {dict(given.dims)}, and {whose} along {dict(expected.dims)}"
            )
            is_certain = strict and sorted(names) == sorted(wanted)
            _object(f"{problem}. Rename or regrid it, or {_BY_POSITION}.", is_certain)
    if given.labels is None or expected.labels is None or given.labels is expected.labels:
        return None

    ours, theirs = given.texts(), expected.texts()
    if ours == theirs:
        return None
    found, are_named = dict(zip(ours, range(len(ours)), strict=True)), given.has_names
    are_named &= expected.has_names
    is_shuffled = len(found) == len(ours) == len(theirs) and found.keys() == set(theirs)
    # Counts may be all that is left of an order that was shuffled, and then reset.
    if is_shuffled and (strict or are_named):
        return np.array([found[label] for label in theirs])
    if are_named or sorted(ours) == sorted(theirs):
        _object(f"{name} {_difference(ours, theirs, whose, strict)}, or {_BY_POSITION}.", refuses)
    return None


def align_rows(given: Axis, rows: Axis, name: str) -> np.ndarray | None:
    """A vector is often computed from A itself, so a loss of labels says nothing against it."""
    return None if given.is_lost or rows.is_lost else align(given, rows, name, "A's rows")


def require_same_order(given: Axis, expected: Axis, problem: str) -> None:
    """For two sides that nothing can reorder. They may be named in other ways altogether."""
    if given.labels is not None and given.labels is not expected.labels:
        ours, theirs = given.texts(), expected.texts()
        if ours != theirs and set(ours) == set(theirs):
            _object(problem, given.is_firm and expected.is_firm)


def require_same_labels(one: Axis, other: Axis, sides: str) -> None:
    """For two sides whose entries meet by position, in a sum or in a product."""
    if one.has_names and other.has_names and one.labels is not other.labels:
        pairs = zip(one.texts(), other.texts(), strict=True)
        if pair := next((each for each in pairs if each[0] != each[1]), None):
            raise ValueError(
                f"{sides} have other labels, or another order: {pair[0]!r} meets {pair[1]!r}. "
                "Put them in one order, or pass them without labels."
            )


def oriented(x: Any, expected: Axis, axis: int) -> Any:
    """Transpose a DataArray, so that the expected dimensions are its rows (0) or its columns (1).

    One that has no other dimension, such as a single map, becomes one row.
    """
    dims = [dim for dim, _ in expected.dims]
    if not (dims and is_from(x, "xarray") and hasattr(x, "get_index") and {*dims} <= {*x.dims}):
        return x
    if not axis:
        return x.transpose(*dims, ...)
    return (x.expand_dims("dim_0") if x.ndim == len(dims) else x).transpose(..., *dims)


def _difference(ours: list[str], theirs: list[str], whose: str, strict: bool) -> str:
    given, known = set(ours), set(theirs)
    lacking = [repr(label) for label in theirs if label not in given]
    extra = [repr(label) for label in ours if label not in known]
    if (lacking or extra) and strict:
        faults = [f"lacks {some(lacking)}"] * bool(lacking) + [f"has {some(extra)}"] * bool(extra)
        return f"has other columns than X: it {' and '.join(faults)}. Correct them"
    if lacking or extra:
        one, other = (extra or ["nothing"])[0], (lacking or ["nothing"])[0]
        return f"has other labels than {whose}, such as {one} beside {other}. Correct them"
    why = "repeats a name" if len(given) < len(ours) else "one side only counts"
    return f"has the labels of {whose} in another order, and {why}. Align it first, with .iloc"


def _warn_of_a_loss(given: Axis, expected: Axis, name: str, whose: str) -> None:
    if all(axis.is_lost or axis.has_names or len(axis.dims) > 1 for axis in (given, expected)):
        warn(
            f"{name} and {whose} are paired by position, since the labels of "
            f"{name if given.is_lost else whose} were lost in an operation that dasknys cannot "
            "follow. Check their order; or keep the labels, with indexing, operators and NumPy's "
            "entrywise functions (numpy.where, and not dask.array.where or map_blocks)."
        )


def _object(problem: str, refuses: bool) -> None:
    if refuses:
        raise ValueError(problem)
    warn(f"{problem} This call pairs them by position.")

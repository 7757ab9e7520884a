"""What is known of one side of a matrix: its labels, and the dimensions that it runs along."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from dasknys._inputs.dimensions import Coordinate
from dasknys._inputs.labels import Coordinates, Labels, Picked, is_from

# A name and a length for each. Several are flattened in C's order.
Dims: TypeAlias = tuple[tuple[str, int], ...]
# What pandas, Polars and Arrow put before the count, for columns that have no names.
_COUNTED = ("", "column_", "f")
_TIME = re.compile(r"(.*[/_])?(times?|dates?)(_counter|\d)?", re.I)


@dataclass(frozen=True)
class Axis:
    labels: Labels = None
    dims: Dims = ()
    # Whether the user attached the labels. If two firm axes disagree, that is an error. Others came
    # along unasked, and programs that paired them by position get only a warning.
    is_firm: bool = False
    # Whether it had labels or dimensions before an operation that could not be followed.
    is_lost: bool = False
    # The values along its dimensions, in their own types.
    coordinates: tuple[Coordinate, ...] = field(default=(), compare=False)
    # PLINK's: each sample's FID and IID; or each variant's counted allele and its other one.
    people: Sequence[Any] | None = None
    alleles: Sequence[Any] | None = None
    # Whether arithmetic has changed the entries, so that they may no longer count those alleles.
    is_changed: bool = False

    @property
    def is_known(self) -> bool:
        return self.labels is not None or bool(self.dims)

    @property
    def has_names(self) -> bool:
        """Whether the labels are more than the counts that a library gives by default."""
        if self.labels is None:
            return False
        return not any(
            all(str(label) == f"{word}{k}" for k, label in enumerate(self.labels))
            for word in _COUNTED
        )

    def texts(self) -> list[str]:
        """A file, or a store, has only text; and an accent may be written in two ways."""
        return [unicodedata.normalize("NFC", str(label)) for label in self.labels or ()]

    def softened(self) -> "Axis":
        return replace(self, is_firm=False)

    def picked(self, index: Any) -> "Axis":
        """Return the part that a slice, a mask or an array of positions selects."""
        if isinstance(index, slice) and index == slice(None):
            return self.softened()
        if self.labels is None:
            return Axis(is_lost=self.is_lost or len(self.dims) > 1)
        labels, people, alleles = (
            None if each is None else Picked(each, index)
            for each in (self.labels, self.people, self.alleles)
        )
        return Axis(labels, people=people, alleles=alleles, is_changed=self.is_changed)


LOST = Axis(is_lost=True)


def named_dims(names: Sequence[Hashable | None], lengths: Sequence[int]) -> Dims:
    """Return none if one has no name, or only the name that xarray or HDF5 gives by default."""
    is_default = (re.fullmatch(r"((phony_)?dim_\d+)?", str(name or "")) for name in names)
    if len(names) != len(lengths) or any(is_default):
        return ()
    return tuple(zip(map(str, names), lengths, strict=True))


def rows_of(x: Any) -> Axis:
    if is_from(x, "xarray") and hasattr(x, "get_index"):
        return _along(x, x.dims[:1])
    if is_from(x, "pandas") and hasattr(x, "index"):
        return Axis(tuple(x.index), is_firm=True)
    return Axis(Coordinates([x.obs_names])) if hasattr(x, "obs_names") else Axis()


def columns_of(x: Any) -> Axis:
    """A DataArray's columns are all its dimensions after the first."""
    if is_from(x, "xarray") and hasattr(x, "get_index"):
        return _along(x, x.dims[1:])
    if is_from(x, "pyarrow") and hasattr(x, "column_names"):
        return Axis(tuple(x.column_names))
    if any(is_from(x, each) for each in ("pandas", "dask", "polars")) and hasattr(x, "columns"):
        return Axis(tuple(x.columns), is_firm=not is_from(x, "polars"))
    return Axis(Coordinates([x.var_names])) if hasattr(x, "var_names") else Axis()


def from_zero(*places: tuple[Axis, int | None]) -> str:
    """Return the words that follow the numbers of a row, a column or both, with their labels."""
    named = ((axis, k) for axis, k in places if k is not None and axis.has_names)
    names = " and ".join(repr(axis.texts()[k]) for axis, k in named)
    return f"(from 0; labelled {names})" if names else "(from 0)"


def merged(axes: Sequence[Axis]) -> Axis:
    """Return the axis of an entrywise result. Dask has paired its operands by position."""
    known = [axis for axis in axes if axis.is_known]
    known = [axis for axis in known if axis.has_names or axis.dims] or known[:1]
    if not known:
        return Axis(is_lost=any(axis.is_lost for axis in axes))
    first, *others = known
    differ = (each.labels is not first.labels and each.texts() != first.texts() for each in others)
    if any(differ) or (len(first.dims) > 1 and any(each.dims != first.dims for each in others)):
        return LOST
    return replace(first.softened(), is_changed=first.alleles is not None)


def _along(x: Any, dims: Sequence[Hashable]) -> Axis:
    is_labelled = any(dim in x.indexes for dim in dims)
    labels = Coordinates([x.get_index(dim) for dim in dims]) if is_labelled else None
    named = named_dims(dims, [x.sizes[dim] for dim in dims])
    own = (each for each in x.coords.values() if named and each.dims and {*each.dims} <= {*dims})
    coordinates = tuple(Coordinate.of(each.name, each.dims, each, each.attrs) for each in own)
    return Axis(labels, named, coordinates=coordinates)


def time_among(dims: Sequence[Hashable | None], dates: Sequence[Hashable] = ()) -> int:
    """Return the position of the first dimension that is a time, or else 0."""
    are_times = [dim in dates or bool(_TIME.fullmatch(str(dim))) for dim in dims]
    return are_times.index(True) if any(are_times) else 0

"""Which arrays of a NetCDF file, or of xarray's Zarr, describe the data and are not data."""

import contextlib
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dasknys._inputs.labels import Coordinates
from dasknys._readers.found import BOUNDS, Candidates

# The attributes in which the CF conventions have one variable name those that describe it.
_NAMING = ("coordinates", "bounds", "climatology", "cell_measures", "ancillary_variables")
_PLACE = re.compile(
    r"(nav_|x|t|u|geo)?(lat|latitude|lon|long|longitude)s?(_[a-z]{1,3})?"
    r"|degrees?_?(north|east|[ne])|projection_[xy]_coordinate",
    re.I,
)


class Variable(NamedTuple):
    axes: Sequence[str]
    attributes: Mapping[str, Any]


def with_auxiliaries_marked(found: Candidates, variables: Mapping[str, Variable]) -> Candidates:
    """`variables` are those whose axes have names."""
    texts = (_text(each.attributes.get(key)) for each in variables.values() for key in _NAMING)
    named = {_last(word) for text in texts for word in text.split()}

    def is_a_coordinate(name: str, variable: Variable) -> bool:
        signs = [_text(variable.attributes.get(key)) for key in ("units", "standard_name")]
        is_named = _last(name) in named or name.endswith(BOUNDS)
        return is_named or any(map(_PLACE.fullmatch, [_last(name), *signs]))

    data = {name: each for name, each in variables.items() if not is_a_coordinate(name, each)}
    # A mask of land, or the height of the ground, lies along a cube's later axes alone.
    maps = [set(each.axes[1:]) for each in data.values() if len(each.axes) > 2]
    for name in variables.keys() & found.keys():
        if name not in data or any(set(variables[name].axes) <= axes for axes in maps):
            found[name] = found[name]._replace(is_auxiliary=True)
    return found


def with_dates(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Turn a CF time, such as "days since 1950-01-01", into dates as text."""
    units, calendar = _text(attributes.get("units")), _text(attributes.get("calendar"))
    if " since " not in units or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return values
    import cftime

    # Months and years have no fixed length, and then the numbers stay.
    with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        return np.array(list(map(str, cftime.num2date(values, units, calendar or "standard"))))
    return values


def crossed(axes: Sequence[np.ndarray | None], shape: Sequence[int]) -> Sequence[Hashable] | None:
    """The labels of the columns, from the coordinates of each axis that has them."""
    if all(axis is None for axis in axes):
        return None
    pairs = zip(axes, shape, strict=True)
    return Coordinates([range(side) if axis is None else _values(axis) for axis, side in pairs])


def _values(axis: np.ndarray) -> list[Hashable]:
    return [_text(each) if isinstance(each, bytes) else each for each in axis.tolist()]


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _last(path: str) -> str:
    return path.rpartition("/")[2]

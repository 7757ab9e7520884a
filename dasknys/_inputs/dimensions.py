"""The coordinates along a side of a matrix, as xarray and NetCDF have them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

# Other attributes describe how a file stores the values, or name variables that are not kept.
_DESCRIPTIVE = "units", "calendar", "long_name", "standard_name", "axis", "positive"
_SINCE = "seconds since 1970-01-01"


class Coordinate(NamedTuple):
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    attributes: Mapping[str, str]

    @classmethod
    def of(cls, name: Any, dims: Any, values: Any, attributes: Mapping[str, Any]) -> "Coordinate":
        kept = {key: attributes[key] for key in _DESCRIPTIVE if key in attributes}
        texts = {
            key: v.decode(errors="replace") if isinstance(v, bytes) else str(v)
            for key, v in kept.items()
        }
        return cls(str(name), tuple(map(str, dims)), np.asarray(values), texts)

    def as_saved(self) -> dict[str, Any]:
        """Return it as JSON. Dates become numbers, and other objects text."""
        values, attributes = self.values, dict(self.attributes)
        if calendar := values.dtype == object and getattr(values.flat[0], "calendar", None):
            import cftime

            values = np.asarray(cftime.date2num(values, _SINCE, calendar))
            attributes |= {"units": _SINCE, "calendar": calendar}
        values = values if values.dtype.kind in "biufmM" else values.astype(str)
        plain = values.view(np.int64) if values.dtype.kind in "mM" else values
        return {
            "name": self.name,
            "dims": self.dims,
            "dtype": values.dtype.str,
            # JSON has no NaN.
            "values": np.where(plain == plain, plain.astype(object), None).tolist(),  # type: ignore[call-overload]
            "attributes": attributes,
        }

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Coordinate":
        values = np.array(saved["values"], saved["dtype"])
        return cls(saved["name"], tuple(saved["dims"]), values, saved["attributes"])

"""The result of `pcoa`."""

from typing import TYPE_CHECKING

import dask.array as da
import numpy as np

from dasknys._extras import axes, require
from dasknys._results import plots
from dasknys._results.decompositions import Decomposition, listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class PrincipalCoordinates(Decomposition):
    """The result of `pcoa`.

    Use `coordinates` as points, or `to_frame` for a table with their labels.

    Examples
    --------
    >>> import dasknys as dn
    >>> result = dn.pcoa([[0, 3, 4], [3, 0, 5], [4, 5, 0]])
    >>> result.coordinates.shape, float(result.explained.sum().round(6))
    ((3, 2), 1.0)
    """

    _KIND, _TITLE = "pcoa", "Principal coordinates"

    @property
    def coordinates(self) -> da.Array:
        """A row for each item. An axis with no positive eigenvalue is all zeros."""
        return self._parts.vectors[0].array()

    @property
    def eigenvalues(self) -> np.ndarray:
        """Each axis's sum of squares, in falling order."""
        return np.maximum(self._values(), 0)

    @property
    def explained(self) -> np.ndarray:
        """Each eigenvalue over the sum of all n, negative ones too, which is ΣD² / 2n."""
        shares = np.maximum(self._reached.values, 0) / (self._reached.trace or 1)
        return shares.astype(self._dtype)

    @property
    def most_negative(self) -> float:
        """The lowest eigenvalue that showed, or zero. D's lowest may be lower still."""
        return min(0.0, self._reached.lowest)

    def to_frame(self) -> "DataFrame":
        """The coordinates in this process, with their labels, in the columns PC1, PC2, …"""
        pandas = require("pandas", "files", "to_frame")
        names = [f"PC{axis + 1}" for axis in range(len(self.eigenvalues))]
        return pandas.DataFrame(self._points(), self.labels, names)

    def plot(self, ax: "Axes | None" = None, **scatter: object) -> "Axes":
        """Plot the first two axes. `scatter` goes to Matplotlib's, as in `c=groups`."""
        ax = plots.plot_coordinates(axes(ax), self._points(), self.explained, self.labels, scatter)
        ax.set_title(self._TITLE)
        return ax

    def _points(self) -> np.ndarray:
        return self._parts.vectors[0].gathered()

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = super()._summary()
        own = {
            "eigenvalues": listed(self.eigenvalues, ".6g"),
            "explained": listed(self.explained, ".1%"),
        }
        if -self.most_negative > 1e-6 * self.eigenvalues[0]:
            own["not Euclidean"] = f"an eigenvalue is {self.most_negative:.3g} or less"
        return title, own | {name: text for name, text in rows.items() if name not in own}

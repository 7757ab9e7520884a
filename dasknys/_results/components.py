"""The result of `pca`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import dask.array as da
import numpy as np

from dasknys._algorithms.components.column_stats import Treatment
from dasknys._blocks.arrays import Block
from dasknys._display.descriptions import treatment_of
from dasknys._errors import choice
from dasknys._extras import axes, require
from dasknys._inputs.devices import to_host
from dasknys._inputs.labels import Labels
from dasknys._inputs.matrices import new_samples
from dasknys._inputs.matrix import MatrixLike
from dasknys._results import plots, projection
from dasknys._results.decompositions import Decomposition, Parts, listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class PrincipalComponents(Decomposition):
    """The result of `pca`, with (X - mean) / scale ≈ scores @ components.

    Use `scores` as points, `components` to see what the axes mean, and `transform` for new samples.

    Examples
    --------
    >>> import dasknys as dn
    >>> result = dn.pca([[1, 0], [4, 4], [7, 8]], 1)
    >>> result.components.compute().round(6), result.variances.round(6), result.mean
    (array([[0.6, 0.8]]), array([25.]), array([4., 4.]))
    >>> result.transform([[10, 12]]).round(6)
    array([[10.]])
    """

    _KIND, _TITLE = "pca", "Principal components"

    def __init__(self, parts: Parts, columns: np.ndarray, treatment: Treatment) -> None:
        """`columns` has a row for each of X's: its mean, its scale and its number of values."""
        super().__init__(parts)
        self._columns, self._treatment = columns, treatment

    @property
    def scores(self) -> da.Array:
        """A row for each sample, and a column for each component."""
        return self._parts.vectors[0].array()

    @property
    def components(self) -> da.Array:
        """The loadings, as k orthonormal rows. The largest in each is positive."""
        return self._parts.vectors[1].array().T

    @property
    def mean(self) -> np.ndarray:
        """Of each column's values; NaN if it has none."""
        return np.where(self._columns[:, 2], self._columns[:, 0], np.nan).astype(self._dtype)

    @property
    def scale(self) -> np.ndarray:
        """What each column was divided by: one without scaling, and in place of zero."""
        return self._columns[:, 1].astype(self._dtype)

    @property
    def variances(self) -> np.ndarray:
        """Of the scores, with n - 1."""
        exact = self._reached.values**2 / (self._parts.shape[0] - 1)
        info = np.finfo(self._dtype)
        # The scores fit their type, and their squares may not.
        return (
            exact.astype(self._dtype)
            if info.tiny <= exact[0] <= info.max or not exact[0]
            else exact
        )

    @property
    def explained(self) -> np.ndarray:
        """Each variance over that of all the scaled columns together."""
        return (self._reached.values**2 / (self._reached.trace or 1)).astype(self._dtype)

    @property
    def column_labels(self) -> Labels:
        """Those of X's columns, and so of the loadings."""
        names = self._parts.subject.columns.labels
        return None if names is None else list(names)

    def transform(self, Y: MatrixLike) -> Block:
        """The scores of new samples, lazily for a Dask array. Columns are matched by name."""
        columns, n = self._parts.subject.columns, self._parts.shape[1]
        samples, order = new_samples(Y, columns, "Y", strict=True, masked=True)
        if samples.shape[1] != n:
            raise ValueError(
                f"Y has {samples.shape[1]:,} columns and X has {n:,}. Pass one sample in each "
                "row, with the same columns as X."
            )
        mean, scale, present = self._columns.T
        table = np.column_stack([mean, (present > 0) / scale])
        V = self._loadings(lazy=samples.is_dask)
        if order is not None:
            V, table = V[np.argsort(order)], table[np.argsort(order)]
        return projection.scores(samples, V, table, fills=self._treatment.fills)

    def inverse_transform(self, Z: MatrixLike) -> Block:
        """The samples that have these scores, in X's units. Lazy for a Dask array."""
        scores = projection.checked_scores(Z, "Z", self._names())
        mean, scale, present = self._columns.T
        table = np.column_stack([np.where(present, mean, np.nan), scale])
        return projection.samples(
            scores, self._loadings(lazy=scores.is_dask), table, self._parts.subject.columns
        )

    def to_frame(self, what: Literal["scores", "loadings"] = "scores") -> "DataFrame":
        """In this process, with their labels, in the columns PC1, PC2, …"""
        choice("what", what, ["scores", "loadings"])
        pandas, is_loadings = require("pandas", "files", "to_frame"), what == "loadings"
        index = self.column_labels if is_loadings else self.labels
        values = self._parts.vectors[is_loadings].gathered()
        return pandas.DataFrame(values, index and pandas.Index(index), self._names())

    def plot(self, ax: "Axes | None" = None, **scatter: object) -> "Axes":
        """Plot the first two scores. `scatter` goes to Matplotlib's, as in `c=groups`."""
        points = self._parts.vectors[0].gathered(2)
        ax = plots.plot_coordinates(axes(ax), points, self.explained, self.labels, scatter)
        ax.set_title(self._TITLE)
        return ax

    def plot_spectrum(self, ax: "Axes | None" = None) -> "Axes":
        """The scree plot: each component's share of the variance, and their running sum."""
        return plots.plot_scree(axes(ax), self.explained)

    def _names(self) -> list[str]:
        return [f"PC{axis + 1}" for axis in range(len(self._reached.values))]

    def _loadings(self, *, lazy: bool) -> Block:
        V = self._parts.vectors[1]
        return to_host(V.array()) if lazy else V.gathered()

    def _matrices(self) -> dict[str, da.Array]:
        return super()._matrices() | {"columns": da.from_array(self._columns, name=False)}

    def _description(self) -> dict[str, Any]:
        own = {"format_version": 3, "missing": "mean" if self._treatment.fills else "error"}
        return super()._description() | own | self._treatment_done()

    def _treatment_done(self) -> dict[str, Any]:
        present = self._columns[:, 2]
        return {
            "scale": self._treatment.scale,
            "filled": int(np.sum(self._parts.shape[0] - present[present > 0])),
            "empty_columns": int(np.sum(present == 0)),
        }

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = super()._summary()
        del rows[f"{self._VALUE}s"]
        own = {
            "explained": f"{listed(self.explained, '.1%')}; together {self.explained.sum():.1%}",
            "variances": listed(self.variances, ".6g"),
            "treatment": treatment_of(**self._treatment_done()),
        }
        return title, own | rows


def treatment_in(description: Mapping[str, Any]) -> Treatment:
    return Treatment(scale=description["scale"], fills=description["missing"] == "mean")

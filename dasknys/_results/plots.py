"""Matplotlib views of results."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dasknys._inputs.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More would hide the points.
_MOST_LABELS, _CROWD = 30, 5000


def plot_spectrum(
    ax: "Axes", values: np.ndarray, title: str, *, signed: bool, name: str = "|eigenvalue|"
) -> "Axes":
    index = np.arange(1, len(values) + 1)
    for label, chosen in (("positive", values > 0), ("negative", values < 0)):
        if chosen.any():
            ax.semilogy(index[chosen], abs(values[chosen]), ".", label=label)
    if signed:
        ax.legend()
    ax.set(xlabel="index", ylabel=name, title=title)
    return ax


def plot_scree(ax: "Axes", shares: np.ndarray) -> "Axes":
    index, percent = np.arange(1, len(shares) + 1), 100 * shares
    ax.bar(index, percent, label="each")
    ax.plot(index, percent.cumsum(), ".-", color="C1", label="together")
    ax.set(xlabel="component", ylabel="share of the variance (%)", title="Explained variance")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend()
    return ax


def plot_coordinates(
    ax: "Axes", points: np.ndarray, shares: np.ndarray, labels: Labels, scatter: Mapping[str, Any]
) -> "Axes":
    x, y = np.pad(points, [(0, 0), (0, 1)]).T[:2]
    # A crowd should show its density, and not fill a PDF with a shape for each point.
    crowded = {"s": 3, "alpha": 0.4, "linewidths": 0, "rasterized": True}
    ax.scatter(x, y, **{**(crowded if len(x) > _CROWD else {"s": 12}), **scatter})
    if labels is not None and len(labels) <= _MOST_LABELS:
        for label, *point in zip(labels, x, y, strict=True):
            offset = {"xytext": (3, 3), "textcoords": "offset points"}
            text = "".join(each if each.isprintable() else " " for each in str(label))
            ax.annotate(text, tuple(point), parse_math=False, fontsize="small", **offset)  # type: ignore[arg-type]
    names = [f"PC{axis + 1} ({share:.1%})" for axis, share in enumerate(shares[:2])]
    ax.set(**dict(zip(["xlabel", "ylabel"], names, strict=False)))
    ax.set_aspect("equal", "datalim")
    return ax

"""Matplotlib views of results."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_spectrum(ax: "Axes", values: np.ndarray, title: str, *, signed: bool) -> "Axes":
    index = np.arange(1, len(values) + 1)
    for label, chosen in (("positive", values > 0), ("negative", values < 0)):
        if chosen.any():
            ax.semilogy(index[chosen], abs(values[chosen]), ".", label=label)
    if signed:
        ax.legend()
    ax.set(xlabel="index", ylabel="|eigenvalue|", title=title)
    return ax

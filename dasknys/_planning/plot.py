"""The picture of a plan: how the words of its job change with the number of workers."""

import math
from typing import TYPE_CHECKING

from dasknys._planning import bounds, grids, placement
from dasknys._planning.second_product import core_layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_words(
    ax: "Axes", algorithm: str, shape: tuple[int, int], r: int, workers: int, words: int
) -> "Axes":
    if algorithm not in ("sketch", "no-redist", "redist"):
        raise ValueError(
            f"Only a sketch's words follow from its sizes. Print a plan of {algorithm}."
        )
    doublings = max(6, workers.bit_length() + 2)
    counts = sorted({workers, *(1 << k for k in range(1, doublings))})
    if algorithm == "sketch":
        names = ["sketch"]
        lower = [bounds.sketch_bound(*shape, r, P) for P in counts]
    else:
        names = ["no-redist", "redist"]
        lower = [bounds.nystrom_bound(shape[0], r, P) for P in counts]
    curves = {name: [_words(name, shape, r, P) for P in counts] for name in names}
    if_sent = [bounds.matmul_bound(*shape, r, P) for P in counts]

    for name, curve in curves.items():
        ax.plot(counts, curve, ".-", label=name)
    ax.plot(counts, if_sent, ":", c="grey", label="bound if Ω were sent")
    ax.plot(counts, lower, "k--", label="lower bound")
    ax.plot(workers, words, "r*", markersize=12, label="this plan")

    # The bound is often zero, which a logarithmic axis could not show.
    moved = [count for curve in curves.values() for count in curve if count]
    threshold = 10 ** int(math.log10(min(moved, default=1)))
    ax.set_xscale("log", base=2)
    ax.set_yscale("symlog", linthresh=threshold, linscale=0.5)
    ax.set_ylim(-0.1 * threshold, 2 * max(words, *moved, *if_sent, *lower) + 1)
    # Matplotlib would put a power of ten inside the linear part, on top of the zero.
    top = ax.get_ylim()[1]
    ax.set_yticks([0, *(threshold * 10**k for k in range(int(math.log10(top / threshold)) + 1))])
    title = f"{shape[0]:,} x {shape[1]:,}, r = {r:,}"
    ax.set(xlabel="workers P", ylabel="words per worker", title=title)
    ax.legend()
    return ax


def _words(algorithm: str, shape: tuple[int, int], r: int, workers: int) -> int:
    if algorithm == "sketch":
        return placement.ideal(shape, range(r), grids.for_sketch(*shape, r, workers)).cost.words
    n = shape[0]
    p = grids.for_first_product(n, r, workers, algorithm)
    q = p if algorithm == "no-redist" else grids.for_core(n, r, math.prod(p))
    first = placement.ideal(shape, range(r), p)
    return (first.cost + core_layout(n, range(r), first, q).cost).words

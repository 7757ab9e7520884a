"""Matplotlib views of results and plans."""

from typing import Any

import numpy as np

from dasknys._errors import require
from dasknys._planning.plan import Plan
from dasknys._planning.planner import plan_nystrom, plan_sketch
from dasknys._results.approximation import NystromApproximation


def _axes(ax: Any) -> Any:
    return ax or require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def plot_spectrum(approx: NystromApproximation, ax: Any) -> Any:
    ax = _axes(ax)
    values, _ = approx.eigh()
    index = np.arange(1, len(values) + 1)
    for label, chosen in (("positive", values > 0), ("negative", values < 0)):
        if chosen.any():
            ax.semilogy(index[chosen], abs(values[chosen]), ".", label=label)
    if approx.indefinite:
        ax.legend()
    title = f"Spectrum of the approximation (n = {approx.shape[0]:,}, r = {approx.r:,})"
    ax.set(xlabel="index", ylabel="|eigenvalue|", title=title)
    return ax


def plot_plan(plan: Plan, ax: Any) -> Any:
    ax = _axes(ax)
    n, r = plan.shape[0], plan.r
    counts = sorted(
        {plan.workers, *(1 << k for k in range(1, max(6, plan.workers.bit_length() + 2)))}
    )
    if plan.algorithm == "sketch":
        curves = {"sketch": [plan_sketch(plan.shape, r, P) for P in counts]}
    else:
        curves = {
            name: [plan_nystrom(n, r, P, algorithm=name) for P in counts]
            for name in ("no-redist", "redist")
        }
    for name, plans in curves.items():
        ax.plot(counts, [each.words for each in plans], ".-", label=name)
    ax.plot(
        counts, [each.matmul_bound for each in plans], ":", c="grey", label="bound if Ω were sent"
    )
    ax.plot(counts, [each.lower_bound for each in plans], "k--", label="lower bound")
    ax.plot(plan.workers, plan.words, "r*", markersize=12, label="this plan")
    ax.set_xscale("log", base=2)
    # The bound is often zero, which a logarithmic axis could not show.
    smallest = min((p.words for plans in curves.values() for p in plans if p.words), default=1)
    threshold = 10 ** int(np.log10(smallest))
    ax.set_yscale("symlog", linthresh=threshold, linscale=0.5)
    ax.set_ylim(-0.1 * threshold, 2 * max(np.max(line.get_ydata()) for line in ax.get_lines()) + 1)
    title = f"{n:,} x {plan.shape[1]:,}, r = {r:,}"
    ax.set(xlabel="workers P", ylabel="words per worker", title=title)
    ax.legend()
    return ax

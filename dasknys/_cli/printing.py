"""What a command prints of a result, from its description."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from dasknys._display.descriptions import noise_row, rows_of_saved, treatment_of
from dasknys._display.progress import format_seconds
from dasknys._display.views import as_text, format_bytes

_TITLES = {
    "sketch": "Sketch",
    "nystrom": "Nyström approximation",
    "pca": "Principal components",
    "svd": "SVD",
    "eigh": "Eigenpairs",
    "pcoa": "Principal coordinates",
}
_FACTS = (
    "kind",
    "shape",
    "r",
    "k",
    "dtype",
    "seed",
    "distribution",
    "side",
    "rank",
    "indefinite",
    "error",
    "values",
    "residuals",
    "passes",
    "converged",
    "noise",
    "input",
    "kernel",
    "scale",
    "missing",
    "clip",
    "weighted",
    "masked",
    "filled",
    "empty_columns",
)


def show(description: Mapping[str, Any], as_json: bool, **more: Any) -> None:
    report = description["report"]
    ran = report["plan"]
    facts = {name: description[name] for name in _FACTS if name in description} | {
        "algorithm": ran["algorithm"],
        "workers": ran["workers"],
        "seconds": report["seconds"]["total"],
        "words": max(report["received"]),
        "planned_words": ran["words"],
        "lower_bound": ran["lower_bound"],
        **more,
    }
    if facts["kind"] == "pcoa":
        facts["values"] = [max(0.0, value) for value in facts["values"]]
        facts["explained"] = [value / (description["trace"] or 1) for value in facts["values"]]
    if facts["kind"] == "pca":
        squares = [value**2 for value in facts["values"]]
        facts["variances"] = [square / (facts["shape"][0] - 1) for square in squares]
        facts["explained"] = [square / (description["trace"] or 1) for square in squares]
    if as_json:
        print(json.dumps(facts))
        return
    rows = {"shape": "{:,} x {:,}, {dtype}".format(*facts["shape"], **facts)}
    rows |= rows_of_saved(description) | (_values(facts) if "values" in facts else _sketch(facts))
    rows["time"] = "{seconds:.3g} s, {algorithm}".format(**facts)
    if facts["workers"] > 1:
        rows["time"] += " on {workers} workers".format(**facts)
        rows["words"] = (
            "{words:,} per worker; planned {planned_words:,}; lower bound {lower_bound:,.0f}"
        ).format(**facts)
    rows["saved"] = facts.get("output") or ""
    print(as_text(_TITLES[facts["kind"]], rows))


def show_input(facts: Mapping[str, Any], name: str, as_json: bool) -> None:
    shape = "{:,} x {:,}, {dtype}".format(*facts["shape"], **facts) + ", sparse" * facts["sparse"]
    rows = {"shape": shape, "labels": "none", "columns": "none"} | rows_of_saved(facts)
    rows["reading"] = "; ".join(facts["notes"])
    print(json.dumps(facts) if as_json else as_text(f"{name}, as it would be read", rows))


def show_forecast(forecast: Any, as_json: bool) -> None:
    plan, passes = forecast.plan, f"{forecast.passes} pass{'es' * (forecast.passes > 1)}"
    rows = {
        "memory": f"{format_bytes(forecast.memory)} per worker, beside Python and its libraries",
        "read": f"{format_bytes(forecast.read)} in all, in {passes}",
        "moved": f"{format_bytes(forecast.moved)} to each worker",
        "time": f"roughly {format_seconds(forecast.seconds)}, if a worker reads 1 GB a second",
        "why": plan.reason,
    }
    title = (
        "Plan: {0.algorithm} for a {0.shape[0]:,} x {0.shape[1]:,} matrix, on {0.workers:,} worker"
    )
    text = as_text(title.format(plan) + "s" * (plan.workers > 1), rows)
    print(json.dumps(asdict(forecast)) if as_json else text)


def _sketch(facts: Mapping[str, Any]) -> dict[str, str]:
    rows = {"sketch": "r = {r:,}, {distribution}, seed {seed}".format(**facts)}
    if facts.get("error") is not None:
        rows["rank"] = f"{facts['rank']:,}" + ", indefinite" * facts["indefinite"]
        rows["error"] = "{error:.2e} (estimated, relative)".format(**facts)
    return rows


def _values(facts: Mapping[str, Any]) -> dict[str, str]:
    name = {"svd": "singular values", "pca": "variances"}.get(facts["kind"], "eigenvalues")
    outcome, worst = (
        "yes" if facts["converged"] else "no",
        np.array(facts["residuals"], float).max(),
    )
    rows = {
        name: ", ".join(f"{value:.6g}" for value in facts.get("variances", facts["values"])),
        "explained": ", ".join(f"{share:.1%}" for share in facts.get("explained", ())),
    }
    if facts["kind"] == "pca":
        rows["explained"] += f"; together {sum(facts['explained']):.1%}"
        rows["treatment"] = treatment_of(facts)
    if facts.get("error") is not None:
        rows["error"] = f"{facts['error']:.2e} (estimated, relative)"
    if noise := facts.get("noise"):
        rows |= {
            name: re.sub(r"\b(k|tol)=", _as_flag, text)
            for name, text in noise_row(facts["k"], **noise).items()
        }
    return rows | {
        "converged": f"{outcome}, after {facts['passes']} passes; largest residual {worst:.2g}",
        "seed": str(facts["seed"]),
    }


def _as_flag(option: re.Match[str]) -> str:
    return "-k " if option[1] == "k" else "--tol "

"""A result as plain data, and back. The keys here are a stored format: add, but never rename."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import dask.array as da

from dasknys._blocks.core import Truncation
from dasknys._blocks.omega import Omega
from dasknys._graphs.packed import Round
from dasknys._inputs.matrix import Matrix
from dasknys._methods.distribute import hold
from dasknys._planning.plan import Plan
from dasknys._results.approximation import NystromApproximation
from dasknys._results.factors import Factors
from dasknys._results.report import Report
from dasknys._results.sketch import Sketch
from dasknys._running import launch


def describe(result: Sketch) -> dict[str, Any]:
    """Everything but B and C. It starts no work: the rank and the error are None if not known."""
    report = result._report
    shape = report.plan.shape
    description = {
        "kind": "sketch",
        "shape": list(shape[::-1] if result._side == "left" else shape),
        "r": result.r,
        "dtype": result.dtype.name,
        "seed": result.seed,
        "distribution": result.distribution,
        "side": result._side,
        "report": asdict(report),
    }
    if isinstance(result, NystromApproximation):
        factors = result._factors
        spectrum = factors.known_spectrum
        description |= {
            "kind": "nystrom",
            "truncation": asdict(factors.rule),
            "rank": spectrum and len(spectrum.signs),
            "indefinite": spectrum and spectrum.indefinite,
            "error": factors.known_error,
        }
    return description


def shapes(description: Mapping[str, Any]) -> dict[str, tuple[int, int]]:
    (n1, n2), r = description["shape"], description["r"]
    if description["kind"] == "nystrom":
        return {"B": (n1, r), "C": (r, r)}
    return {"B": (r, n2) if description["side"] == "left" else (n1, r)}


def restore(
    description: Mapping[str, Any], matrices: Mapping[str, da.Array], client: Any
) -> Sketch:
    client, side = launch.find_client(client), description["side"]
    omega = Omega(description["seed"], description["distribution"])
    saved = description["report"]
    report = Report(
        _plan(saved["plan"]), tuple(saved["received"]), saved["seconds"], saved["lost_workers"]
    )
    B = hold(Matrix(matrices["B"].T if side == "left" else matrices["B"]), None, client)
    if description["kind"] == "sketch":
        return Sketch(B, omega, report, side, frozenset())
    C = hold(Matrix(matrices["C"]), None, client)
    rounds = [(Round(range(description["r"]), None, C.boxes), C)]
    factors = Factors(B, rounds, Truncation(**description["truncation"]))
    return NystromApproximation(factors, omega, report, frozenset())


def _plan(saved: Mapping[str, Any]) -> Plan:
    tuples = {
        "shape": tuple(saved["shape"]),
        "grids": tuple(map(tuple, saved["grids"])),
        "alternatives": tuple(map(_plan, saved["alternatives"])),
    }
    return Plan(**{**saved, **tuples})

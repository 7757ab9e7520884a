"""What is shown of a result from its description, which is what a store records of it."""

from collections.abc import Mapping
from typing import Any

_USED = {
    "rbf": ["gamma"],
    "laplacian": ["gamma"],
    "polynomial": ["gamma", "degree", "coef0"],
    "matern": ["gamma", "nu"],
}
SHOWN_LABELS = 4


def description_of(result: Any) -> dict[str, Any]:
    """What `save` would record of it."""
    return result._description()  # noqa: SLF001


def rows_of_saved(description: Mapping[str, Any]) -> dict[str, str]:
    rows = {}
    if file := description.get("input"):
        options = ", ".join(f"{name}={value!r}" for name, value in file["options"].items())
        rows["input"] = "; ".join(filter(None, [file["name"], options, *file["notes"]]))
    if kernel := description.get("kernel"):
        base = description["formula"]["kernel"] if "formula" in description else kernel["name"]
        used = [f"{name} = {kernel[name]:.6g}" for name in _USED.get(base, ())]
        if "scales" in kernel:
            used[0] = "a gamma for each feature"
        rows["metric" if "is_metric" in kernel else "kernel"] = ", ".join(
            ["a function of " * ("formula" in description) + base, *used]
        )
    for key, name in [("labels", "labels"), ("column_labels", "columns")]:
        if labels := description.get(key):
            rows[name] = ", ".join([*labels[:SHOWN_LABELS], *["…"] * (len(labels) > SHOWN_LABELS)])
    return rows


def treatment_of(done: Mapping[str, Any]) -> str:
    """What `pca` did to the columns."""
    by = {"deviation": "their standard deviations", "binomial": "√(2p(1 - p))", "given": "scale"}
    steps = {
        "masked": "{:,} column(s) left out by the mask",
        "centred": "centred",
        "scale": "divided by {}",
        "clip": "clipped at ±{:g}",
        "weighted": "weighted",
        "filled": "{:,} missing value(s) counted as the mean",
        "empty_columns": "{:,} column(s) with no value",
    }
    values = {**done, "centred": True, "scale": by.get(done["scale"])}
    return "; ".join(text.format(values[key]) for key, text in steps.items() if values.get(key))


def noise_row(
    asked: int, k: int, passes_for_k: int, tol: float, passes_for_tol: int
) -> dict[str, str]:
    """Say what would spare the passes that values in the noise have taken."""
    which = f"the last {asked - k:,}" if k else "all the"
    remedy = f"tol={tol:g} would take about {passes_for_tol} passes"
    remedy += f", and k={k} about {passes_for_k}" * bool(k)
    return {"noise": f"{which} values lie in the noise, and are slow to tell apart; {remedy}"}

"""What is shown of a result from its description, which is what a store records of it."""

from collections.abc import Mapping
from typing import Any

_USED = {"rbf": ["gamma"], "laplacian": ["gamma"], "polynomial": ["gamma", "degree", "coef0"]}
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
        used = [f"{name} = {kernel[name]:.6g}" for name in _USED.get(kernel["name"], ())]
        rows["kernel"] = ", ".join([kernel["name"], *used])
    if labels := description.get("labels"):
        rows["labels"] = ", ".join([*labels[:SHOWN_LABELS], *["…"] * (len(labels) > SHOWN_LABELS)])
    return rows

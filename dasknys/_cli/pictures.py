"""Draw a result into a file."""

from pathlib import Path
from typing import Any

import dasknys as dn
from dasknys._cli import outputs
from dasknys._extras import require


def check_destination(path: str, overwrite: bool) -> None:
    outputs.check_destination(path, overwrite, (".png", ".svg", ".pdf"))
    require("matplotlib.figure", "plot", "--plot")


def write(path: str, result: Any) -> None:
    """The file appears whole or not at all."""
    # Not by pyplot, which may look for a screen.
    from matplotlib.figure import Figure

    if isinstance(result, dn.PrincipalComponents):
        figure = Figure((10, 5), layout="constrained")
        points, scree = figure.subplots(1, 2, width_ratios=[3, 2])
        result.plot_spectrum(scree)
    else:
        figure = Figure((6, 5), layout="constrained")
        points = figure.subplots()
    result.plot(points)
    with outputs.staged(Path(path).expanduser().resolve()) as staging:
        figure.savefig(staging, format=Path(path).suffix[1:].lower(), dpi=130)

"""Draw a result into a file."""

from pathlib import Path
from typing import Any

import dasknys as dn
from dasknys._cli import outputs
from dasknys._display.descriptions import description_of
from dasknys._extras import require


def check_destination(path: str, overwrite: bool) -> None:
    outputs.check_destination(path, overwrite, (".png", ".svg", ".pdf"))
    require("matplotlib.figure", "plot", "--plot")


def write(path: str, result: Any, **options: Any) -> None:
    """The options are those of the result's `plot`. The file appears whole or not at all."""
    # Not by pyplot, which may look for a screen.
    from matplotlib.figure import Figure

    has_a_legend = options.get("groups") is not None or options.get("projected") is not None
    if not isinstance(result, dn.PrincipalComponents) or options.get("projected") is not None:
        figure = Figure((6 + has_a_legend, 5), layout="constrained")
        result.plot(figure.subplots(), **options)
    else:
        lengths = [length for _, length in description_of(result).get("column_dims", ())]
        map_rows = min(2, (len(result.explained) + 1) // 2) * (sum(n > 1 for n in lengths) == 2)
        figure = Figure((10 + has_a_legend, 5 + 3 * map_rows), layout="constrained")
        top: Any = figure
        if map_rows:
            grid = figure.add_gridspec(2, height_ratios=[5, 3 * map_rows])
            top = figure.add_subfigure(grid[0])
            result.plot_maps(figure.add_subfigure(grid[1]))
        points, scree = top.subplots(1, 2, width_ratios=[3, 2])
        result.plot(points, **options)
        result.plot_spectrum(scree)
    with outputs.staged(Path(path).expanduser().resolve()) as staging:
        figure.savefig(staging, format=Path(path).suffix[1:].lower(), dpi=130)

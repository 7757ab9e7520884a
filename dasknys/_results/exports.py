"""A PCA in the containers of the tools that come after it: AnnData and xarray."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dasknys._display.views import some
from dasknys._extras import require
from dasknys._inputs.axes import Axis, columns_of, rows_of
from dasknys._inputs.variants import paired


def write_anndata(
    adata: Any, axes: tuple[Axis, Axis], scores: np.ndarray, V: np.ndarray, about: Mapping[str, Any]
) -> None:
    """Nothing is written unless all of it fits."""
    if not hasattr(adata, "obsm"):
        raise TypeError(f"to_anndata takes an AnnData object; got a {type(adata).__name__}.")
    scores = _in_the_order_of(rows_of(adata), axes[0], scores, "cells")
    V = _in_the_order_of(columns_of(adata), axes[1], V, "genes")
    adata.obsm["X_pca"], adata.varm["PCs"], adata.uns["pca"] = scores, V, dict(about)


def _in_the_order_of(wanted: Axis, own: Axis, values: np.ndarray, noun: str) -> np.ndarray:
    names = wanted.texts()
    if wanted.has_names and own.has_names:
        places = paired(own, wanted).places
        if (places < 0).any():
            lacking = [repr(names[k]) for k in np.flatnonzero(places < 0)[:100]]
            raise ValueError(
                f"adata has {noun} that this result lacks, such as {some(lacking, 3)}. Pass the "
                "AnnData object that was analysed, or use transform for other cells."
            )
        return values[places]
    if len(names) != len(values):
        raise ValueError(
            f"adata has {len(names):,} {noun}, and this result has {len(values):,}. Pass the "
            "AnnData object that was analysed."
        )
    return values


def as_dataset(
    axes: tuple[Axis, Axis], scores: np.ndarray, V: np.ndarray, explained: np.ndarray
) -> Any:
    xarray = require("xarray", "xarray", "to_xarray")
    coordinates: dict[str, Any] = {"mode": np.arange(1, len(explained) + 1)}
    sizes = []
    for axis, default, length in zip(
        axes, ("sample", "feature"), (len(scores), len(V)), strict=True
    ):
        sizes.append(dict(axis.dims) or {default: length})
        coordinates |= {
            own.name: (own.dims, own.values, dict(own.attributes)) for own in axis.coordinates
        }
        if len(sizes[-1]) == 1 and axis.labels is not None and not axis.coordinates:
            coordinates[next(iter(sizes[-1]))] = axis.texts()
    if "mode" in sizes[0] | sizes[1]:
        raise ValueError("X has a dimension named 'mode', which the components need. Rename it.")
    variables = {
        "scores": ([*sizes[0], "mode"], scores),
        "components": (["mode", *sizes[1]], V.T.reshape(-1, *sizes[1].values())),
        "explained": ("mode", explained, {"long_name": "share of the variance"}),
    }
    # A file's times are still numbers, with their units beside them.
    return xarray.decode_cf(xarray.Dataset(variables, coordinates), decode_timedelta=False)

"""The empirical orthogonal functions of a field, weighted by area, and their maps.

    python climate.py PICTURE.png

Forty years of monthly anomalies are simulated: a tropical tongue, a northern dipole, and noise.
"""

import sys

import numpy as np
import xarray as xr

import dasknys as dn

rng = np.random.default_rng(0)
lat = xr.DataArray(np.linspace(-90, 90, 61), dims="lat", attrs={"units": "degrees_north"})
lon = xr.DataArray(np.arange(0.0, 360, 3), dims="lon", attrs={"units": "degrees_east"})
months = np.arange("1980-01", "2020-01", dtype="M8[M]").astype("M8[ns]")


def bump(north, east, height, width):
    return np.exp(-(((lat - north) / height) ** 2) - ((lon - east) / width) ** 2)


tropical, northern = (xr.DataArray(rng.normal(size=480), dims="time") for _ in range(2))
field = 2 * bump(0, 230, 12, 50) * tropical
field += (bump(60, 320, 10, 30) - bump(35, 320, 10, 30)) * northern
field = (field + rng.normal(0, 0.3, field.shape)).where(bump(20, 80, 45, 55) < 0.5)  # land
field = field.assign_coords(lat=lat, lon=lon, time=months)

by_area = np.sqrt(np.cos(np.radians(field.lat)))
result = dn.pca(field, 2, dim="time", weights=by_area, missing="mean", seed=0)
modes = result.to_xarray()
print(result, modes, sep="\n")
agreement = abs(xr.corr(modes.scores.sel(mode=1), tropical))
print(f"The first mode follows the tropical index, with a correlation of {agreement:.2f}.")
result.plot_maps().savefig(sys.argv[1], dpi=110)

"""Bounds, grids and costs: integers in, a `Plan` out. Knows nothing of Dask or of arrays."""

"""Ω, and products on one block, on a CPU or a GPU. Knows nothing of Dask."""

"""Every use of the internals of Dask's client, scheduler and workers. Check it on an upgrade."""

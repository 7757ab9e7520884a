class Device:
    """What dask-cuda opens a context with."""

    def set_current(self):
        pass

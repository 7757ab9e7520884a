"""Whatever a user passes, checked, and as blocks that can be made on a worker."""

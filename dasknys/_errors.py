"""The errors and warnings that no built-in class covers."""


class ClusterError(RuntimeError):
    """The cluster lost the scheduler, the workers or the data that a call needs."""


class ConvergenceWarning(UserWarning):
    """A tolerance was not met. The result is the best that was reached."""

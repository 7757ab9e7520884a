"""Where the progress of a long call is kept: on the workers, and in a checkpoint."""

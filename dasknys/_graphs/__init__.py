"""Task graphs with an owner for each task, and passes over A. Knows ranks, and no addresses."""

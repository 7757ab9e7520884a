"""Algorithms 1 and 2 as tasks with an owner each. Knows ranks, not clients or addresses."""

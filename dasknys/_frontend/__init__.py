"""Files, the command line and display. Knows nothing of grids or tasks."""

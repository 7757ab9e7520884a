"""The `dasknys` command: another way in to the public calls."""

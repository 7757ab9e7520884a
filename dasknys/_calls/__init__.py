"""The public calls and their results: check, plan, build, run, wrap."""

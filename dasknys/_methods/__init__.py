"""One file for each public call: check, plan, build, run, wrap."""

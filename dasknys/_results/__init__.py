"""What the calls return and what is derived from it, with its store and its plots."""

"""Measurements that write their figures into docs/. Run them all with `make bench`."""

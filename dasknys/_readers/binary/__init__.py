"""Formats that hold arrays, most of which the workers read a block at a time."""

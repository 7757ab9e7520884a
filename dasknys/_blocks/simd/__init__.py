"""Compiled code that works on vector registers, by Numba."""

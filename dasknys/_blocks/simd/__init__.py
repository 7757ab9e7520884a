"""Compiled code, by Numba. Most of it works on vector registers."""

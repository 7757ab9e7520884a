"""Kernel functions, on one tile."""

from dasknys import _moved


def __getattr__(name: str) -> type:
    return _moved.class_of(__name__, name)

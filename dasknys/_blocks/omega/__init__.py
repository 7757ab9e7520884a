"""Ω: the paper's GenRandom, and the products that use its structure."""

from dasknys import _moved


def __getattr__(name: str) -> type:
    return _moved.class_of(__name__, name)

"""A task graph in which every task names the rank that runs it."""

import itertools
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask.typing import Key

from dasknys._blocks.arrays import Block
from dasknys._planning.boxes import Box

LOAD, GENERATE, FIRST, COMMUNICATION, SECOND, OTHER = PHASES = (
    "load",
    "generate",
    "first product",
    "communication",
    "second product",
    "other",
)


@dataclass(eq=False, repr=False)
class Node:
    """Something that is, or will be, on the rank `owner`. With no owner, Dask chooses."""

    key: Key
    owner: int | None

    @property
    def name(self) -> str:
        return str(self.key[0] if isinstance(self.key, tuple) else self.key)


@dataclass(eq=False, repr=False)
class Held(Node):
    """Already in the workers' memory."""


@dataclass(eq=False, repr=False)
class Sent(Node):
    """In the caller's memory, and to be sent to its owner."""

    value: Any


@dataclass(eq=False, repr=False)
class Step(Node):
    """`function(*args)`, where a node or a `Nodes` among the args stands for its value."""

    phase: str
    function: Callable[..., Any]
    args: tuple[Any, ...]

    @property
    def inputs(self) -> list[Node]:
        nested = (arg if isinstance(arg, Nodes) else [arg] for arg in self.args)
        return [node for nodes in nested for node in nodes if isinstance(node, Node)]


class Nodes(list[Node]):
    """An argument that arrives as a list of values."""


class Tile(NamedTuple):
    """A block, and its place in a matrix."""

    box: Box
    block: Block


class Piece(NamedTuple):
    """A tile that a node stands for."""

    box: Box
    node: Node

    @property
    def rank(self) -> int:
        return self.node.owner or 0


class Graph:
    """Makes nodes. Its keys are never used twice: Dask would ignore a new pin on an old key."""

    def __init__(self) -> None:
        self.token = uuid.uuid4().hex
        self._serial = itertools.count()

    def key(self, name: str) -> Key:
        return f"dasknys-{name}-{self.token}", next(self._serial)

    def owns(self, node: Node) -> bool:
        return node.name.endswith(self.token)

    def add(
        self, name: str, owner: int | None, phase: str, function: Callable[..., Any], *args: Any
    ) -> Step:
        return Step(self.key(name), owner, phase, function, args)

    def send(self, name: str, owner: int | None, value: Any) -> Sent:
        return Sent(self.key(name), owner, value)


def ancestry(outputs: Iterable[Node]) -> list[Node]:
    """The outputs and everything they need, each once."""
    found = list(dict.fromkeys(outputs))
    seen = set(found)
    for node in found:
        for parent in node.inputs if isinstance(node, Step) else ():
            if parent not in seen:
                seen.add(parent)
                found.append(parent)
    return found

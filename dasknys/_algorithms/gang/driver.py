"""The one loop of the iterative solvers."""

import abc
from typing import Generic, TypeVar

from dasknys._algorithms.gang.communicator import Communicator

State = TypeVar("State")


class Iteration(abc.ABC, Generic[State]):
    """Between two steps, all that a solver has learned is in `state`.

    So another object of its class, with the same map, can go on from that value.
    """

    comm: Communicator
    state: State

    @abc.abstractmethod
    def step(self) -> None: ...

    @abc.abstractmethod
    def is_done(self) -> bool:
        """Every member must give the same answer."""

    @abc.abstractmethod
    def progress(self) -> float:
        """Return the fraction of the work that is done, for the caller's progress bar."""


def drive(iteration: Iteration[State]) -> State:
    while not iteration.is_done():
        iteration.step()
        iteration.comm.report(iteration.progress())
    return iteration.state

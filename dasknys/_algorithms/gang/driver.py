"""The one loop of the iterative solvers."""

import abc
from typing import Generic, TypeVar

from dasknys._algorithms.gang.communicator import Communicator
from dasknys._algorithms.gang.journal import Section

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

    @abc.abstractmethod
    def detail(self) -> str:
        """Say in a few words where it stands, for a log."""

    @abc.abstractmethod
    def saved(self) -> Section:
        """Return `state` as the journal keeps it. A solver that finds it there goes on from it."""


def drive(iteration: Iteration[State], section: str) -> State:
    comm = iteration.comm
    comm.journal.keep(section, iteration.saved)
    while not iteration.is_done():
        iteration.step()
        comm.report(iteration.progress(), iteration.detail())
        if not iteration.is_done():
            comm.journal.pass_ended()
    comm.journal.forget(section)
    return iteration.state

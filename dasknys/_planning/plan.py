"""What the planner tells a user."""

from dataclasses import dataclass
from typing import Any

from dasknys import _hooks
from dasknys._planning.boxes import Grid


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


@dataclass(frozen=True, repr=False)
class Plan:
    """How a sketch or a Nyström approximation runs on `workers` workers. Print it to see why.

    Attributes
    ----------
    algorithm : "sketch", "no-redist" or "redist".
    grids : the processor grid of each product; one for a sketch, two for Nyström.
    words : the most matrix entries that one worker receives.
    lower_bound : the paper's bound on that number, for any load-balanced algorithm.
    tasks : the size of the task graph.
    memory : the most bytes that one worker holds, its part of a stored A included.
    paper_words, paper_messages : the paper's bandwidth and latency costs on these grids.
    matmul_bound : the bound for the first product alone if Ω had to be sent.
    reason : why the planner chose this.
    alternatives : the plans that it turned down.
    """

    algorithm: str
    grids: tuple[Grid, ...]
    shape: tuple[int, int]
    r: int
    workers: int
    words: int
    lower_bound: float
    tasks: int
    memory: int
    paper_words: float
    paper_messages: int
    matmul_bound: float
    reason: str = ""
    alternatives: tuple["Plan", ...] = ()

    def plot(self, ax: Any = None) -> Any:
        """Plot words against the number of workers, with the bound. Returns Matplotlib axes."""
        return _hooks.call("plot_plan", self, ax)

    def _summary(self) -> tuple[str, dict[str, str]]:
        title = (
            f"Plan: {self.algorithm} for a {self.shape[0]:,} x {self.shape[1]:,} matrix, "
            f"r = {self.r:,}, on {self.workers:,} worker{'s' * (self.workers != 1)}"
        )
        rows = {
            "grids": self._grids(),
            "words": f"{self.words:,} per worker; lower bound {self.lower_bound:,.0f}",
            "compare": f"{self.paper_words:,.0f} words in {self.paper_messages:,} messages by the "
            f"paper's formula; at least {self.matmul_bound:,.0f} if Ω were sent",
            "tasks": f"{self.tasks:,}",
            "memory": f"{format_bytes(self.memory)} per worker",
            "why": self.reason,
        }
        if self.alternatives:
            rows["alternatives"] = "; ".join(
                f"{other.algorithm} on {other._grids()}: {other.words:,} words, "
                f"{other.tasks:,} tasks, {format_bytes(other.memory)}"
                for other in self.alternatives
            )
        return title, rows

    def _grids(self) -> str:
        return " then ".join(" x ".join(map(str, grid)) for grid in self.grids)

    def __repr__(self) -> str:
        return str(_hooks.call("as_text", *self._summary()))

    def _repr_html_(self) -> str:
        return str(_hooks.call("as_html", *self._summary()))

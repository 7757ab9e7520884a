"""What a run really did."""

from dataclasses import dataclass

from dasknys import _hooks
from dasknys._graphs.graph import PHASES
from dasknys._planning.plan import Plan
from dasknys._running.runner import Measurement


@dataclass(frozen=True, repr=False)
class Report:
    """Measurements of one call of `sketch` or `nystrom`, beside its plan.

    Attributes
    ----------
    plan : what was planned for the matrix as it lay.
    received : the words that each worker received from other workers, by its own records.
    seconds : the longest that one worker spent on "load", "generate", "first product",
        "communication", "second product" and "other"; and the call's "total".
    lost_workers : how many workers left during the run, or later with part of the result.
    """

    plan: Plan
    received: tuple[int, ...]
    seconds: dict[str, float]
    lost_workers: int = 0

    @property
    def words(self) -> int:
        """The most words that one worker received."""
        return max(self.received)

    @property
    def recovered(self) -> bool:
        """Whether work or data had to be moved or redone because a worker left."""
        return self.lost_workers > 0

    def _summary(self) -> tuple[str, dict[str, str]]:
        plan = self.plan
        phases = ", ".join(
            f"{name} {self.seconds[name]:.3g}" for name in PHASES if self.seconds[name]
        )
        rows = {
            "words": f"{self.words:,} per worker at most; planned {plan.words:,}; "
            f"lower bound {plan.lower_bound:,.0f}",
            "seconds": f"{self.seconds['total']:.3g} ({phases})",
        }
        if self.recovered:
            rows["recovery"] = f"recovered from the loss of {self.lost_workers} worker(s)"
        return f"Report: {plan.algorithm} on {plan.workers} worker(s), {plan.tasks:,} tasks", rows

    def __repr__(self) -> str:
        return str(_hooks.call("as_text", *self._summary()))

    def _repr_html_(self) -> str:
        return str(_hooks.call("as_html", *self._summary()))


def measured(plan: Plan, measurement: Measurement, itemsize: int, total: float) -> Report:
    seconds = {phase: max(rank[phase] for rank in measurement.seconds) for phase in PHASES}
    received = tuple(nbytes // itemsize for nbytes in measurement.received)
    return Report(plan, received, seconds | {"total": total}, len(measurement.lost))

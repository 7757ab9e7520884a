"""Refuse a job that cannot fit, before any work."""

from typing import NamedTuple

from dasknys._display.views import format_bytes
from dasknys._running.internals.notes import Worker
from dasknys._running.runner import Runner


class Room(NamedTuple):
    """Bytes, on the worker that has the fewest to spare."""

    free: int
    limit: int

    @classmethod
    def of(cls, runner: Runner, on_gpu: bool) -> "Room":
        def room(worker: Worker) -> Room:
            if on_gpu and worker.device_memory:
                return cls(worker.device_memory, worker.device_memory)
            return cls(worker.free, worker.memory)

        return min(map(room, runner.workers))

    def less(self, nbytes: float) -> "Room":
        return self._replace(free=max(0, self.free - int(nbytes)))

    def require(self, needed: float, what: str, remedy: str) -> None:
        if needed > self.free:
            part = f"{format_bytes(self.free)} of its " * (self.free < self.limit)
            raise MemoryError(
                f"{what} needs {format_bytes(needed)} ({int(needed):,} bytes) on one worker, and "
                f"{part}{format_bytes(self.limit)} ({self.limit:,} bytes) is available. {remedy}"
            )

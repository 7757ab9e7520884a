"""Refuse a job that cannot fit, before any work."""

from dasknys._blocks import arrays
from dasknys._display.views import format_bytes
from dasknys._running.runner import Runner


def available_bytes(runner: Runner, like: object) -> int:
    if arrays.is_cupy(like):
        return min(worker.device_memory or worker.memory for worker in runner.workers)
    return min(worker.memory for worker in runner.workers)


def require_room(needed: float, available: float, what: str, remedy: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} needs {format_bytes(needed)} ({int(needed):,} bytes) on one worker, and "
            f"{format_bytes(available)} ({int(available):,} bytes) is available. {remedy}"
        )

"""Refuse a job that cannot fit, before any work."""

from dasknys._display.views import format_bytes
from dasknys._running.runner import Runner


def available_bytes(runner: Runner, on_gpu: bool) -> int:
    return min((on_gpu and worker.device_memory) or worker.memory for worker in runner.workers)


def require_room(needed: float, available: float, what: str, remedy: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} needs {format_bytes(needed)} ({int(needed):,} bytes) on one worker, and "
            f"{format_bytes(available)} ({int(available):,} bytes) is available. {remedy}"
        )

"""Make a worker stop at a chosen step, so that a test can act at exactly that moment."""

import importlib
import os
import time
from pathlib import Path

STEPS = {
    "generate": ("dasknys._blocks.products", "_panel"),
    "first product": ("dasknys._graphs.algorithms", "_writable"),
    "communication": ("dasknys._blocks.arrays", "copy"),
    "second product": ("dasknys._graphs.algorithms", "Columns"),
    "checks": ("dasknys._blocks.arrays", "norm"),
}


def hold_at(step, folder):
    """On reaching the step, write this process's id to `reached`, and wait for `resume`."""
    module = importlib.import_module(STEPS[step][0])
    name, folder = STEPS[step][1], Path(folder)
    original = getattr(module, name)

    def held(*args, **kwargs):
        setattr(module, name, original)
        (folder / "pid").write_text(str(os.getpid()))
        (folder / "pid").rename(folder / "reached")
        deadline = time.monotonic() + 60
        while not (folder / "resume").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return original(*args, **kwargs)

    setattr(module, name, held)

"""A progress bar for notebooks and terminals. Logs get none unless it is asked for."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

# Short calls finish without a flicker.
_DELAY = 1.0


class _TerminalBar:
    def show(self, label: str, fraction: float, seconds: float) -> None:
        bar = ("#" * round(30 * fraction)).ljust(30, ".")
        line = f"{label} [{bar}] {fraction:4.0%} {seconds:.0f} s"
        print(f"\r{line}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        print("\r\033[K" if sys.stderr.isatty() else "\n", end="", file=sys.stderr, flush=True)


class _NotebookBar:
    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, label: str, fraction: float, seconds: float) -> None:
        bar = f'<progress value="{fraction:.3f}"></progress>'
        self._display(f"{html.escape(label)} {bar} {fraction:.0%} {seconds:.0f} s")

    def close(self) -> None:
        self._display("")

    def _display(self, markup: str) -> None:
        data = {"text/html": markup, "text/plain": ""}
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display(data, raw=True, display_id=True)
        else:
            self._handle.update(data, raw=True)


def _in_a_notebook() -> bool:
    if "IPython.display" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextlib.contextmanager
def progress_bar(label: str, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the fraction done."""
    notebook = _in_a_notebook()
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda fraction: None
        return
    bar = _NotebookBar() if notebook else _TerminalBar()
    started, shown, latest = time.monotonic(), False, 0.0

    def update(fraction: float) -> None:
        nonlocal shown, latest
        # A step that cannot tell how far it has come says 0, which should not move the bar back.
        fraction = latest = fraction or latest
        elapsed = time.monotonic() - started
        if wanted or elapsed > _DELAY:
            shown = True
            bar.show(label, fraction, elapsed)

    try:
        update(0.0)
        yield update
        if shown:
            update(1.0)
    finally:
        if shown:
            bar.close()

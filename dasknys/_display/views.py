"""A title and labelled rows, as text or as HTML."""

import abc
import html
import re
import sys
import textwrap
from collections.abc import Mapping, Sequence

# Redirected output on Windows has only a code page.
_PLAIN = str.maketrans({"Ω": "Omega", "ᵀ": "^T ", "√": "sqrt", "…": "...", "²": "^2", "−": "-"})


def as_text(title: str, rows: Mapping[str, str]) -> str:
    title = title.translate(_PLAIN)
    rows = {label.translate(_PLAIN): text.translate(_PLAIN) for label, text in rows.items()}
    width = max(map(len, rows)) + 4
    lines = (
        textwrap.fill(
            text, 100, initial_indent=f"  {label}".ljust(width), subsequent_indent=" " * width
        )
        for label, text in rows.items()
        if text
    )
    return _printable("\n".join([title, *lines]))


def _printable(text: str) -> str:
    """Labels, and our own ö, need not be in the encoding of the output."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "ö".encode(encoding, "ignore"):
        text = text.replace("Nyström", "Nystrom")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def as_html(title: str, rows: Mapping[str, str]) -> str:
    cell = 'style="text-align: left; vertical-align: top"'
    body = "".join(
        f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for label, text in rows.items()
        if text
    )
    return f"<div><strong>{html.escape(title)}</strong><table>{body}</table></div>"


def some(items: Sequence[str], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def naturally(name: str) -> list[str | int]:
    """Return a key by which 2 sorts before 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


class Summarised(abc.ABC):
    """Prints as its title and rows, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _summary(self) -> tuple[str, dict[str, str]]: ...

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())

"""A title and labelled rows, as text or as HTML."""

import html
import textwrap
from collections.abc import Mapping


def as_text(title: str, rows: Mapping[str, str]) -> str:
    width = max(map(len, rows)) + 4
    lines = (
        textwrap.fill(
            text, 100, initial_indent=f"  {label}".ljust(width), subsequent_indent=" " * width
        )
        for label, text in rows.items()
        if text
    )
    return "\n".join([title, *lines])


def as_html(title: str, rows: Mapping[str, str]) -> str:
    cell = 'style="text-align: left; vertical-align: top"'
    body = "".join(
        f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for label, text in rows.items()
        if text
    )
    return f"<div><strong>{html.escape(title)}</strong><table>{body}</table></div>"

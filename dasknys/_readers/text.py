"""Decode a text file, whoever saved it."""

import codecs
import gzip
import zlib
from pathlib import Path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path, encoding: str | None = None) -> str:
    """With "\\n" for every line end. Gzip is recognised by content."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"its gzip data is damaged ({error}). Copy the file again.") from None
    try:
        text = data.decode(encoding or _marked_encoding(data))
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"it cannot be decoded as {encoding} ({error}).") from None
        # Legacy code pages differ only in letters, and only labels have letters.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not text. Pass format= or encoding= to say what it is.")
    return (
        text.lstrip("\ufeff")
        .rstrip("\x1a")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )


def _marked_encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"

"""The table inside a series matrix of the Gene Expression Omnibus."""

import re
from dataclasses import replace

from dasknys._readers.found import Found
from dasknys._readers.options import Options
from dasknys._readers.tables import delimited
from dasknys._readers.text.lines import Text

_BEGIN, _END = (
    re.compile(rb'^"?!series_matrix_table_%s.*\n?' % word, re.M) for word in (b"begin", b"end")
)


def is_one(text: Text) -> bool:
    return text.data[:20].lstrip(b'" \n').startswith((b"!Series_", b"!series_"))


def read(text: Text, options: Options) -> Found:
    """Probes by samples."""
    begin, end = _BEGIN.search(text.data), _END.search(text.data)
    if not begin or not end:
        raise ValueError(
            "it lacks GEO's lines around a table, and may be cut short. Copy it again."
        )
    if text.data.count(b"\n", begin.end(), end.start()) < 2:
        raise ValueError("its table is empty. GEO keeps such a series' values in other files.")
    table = Text(text.data[: end.start()], text.data.count(b"\n", 0, begin.end()))
    found = delimited.read(table, replace(options, header=True, index=True, format="text"))
    return replace(found, has_samples_in_columns=True)

"""The table of formats, beside what users are told."""

import re

import pytest

from dasknys._cli.main import main
from dasknys._readers.formats import FORMATS
from tests.helpers import ROOT


def test_the_docs_and_the_help_name_every_format(capsys):
    with pytest.raises(SystemExit):
        main(["svd", "--help"])
    [listed] = re.findall(r"--format FORMAT +(.*?)--key", capsys.readouterr().out, re.S)
    assert set(re.findall(r"\w+", listed)) - {"or"} == set(FORMATS)
    page = (ROOT / "docs/files.md").read_text()
    assert [name for name in FORMATS if f"`{name}`" not in page] == []

"""The public names as an editor and `help` show them."""

import doctest
import inspect
import re

import jedi
import pytest

import dasknys as dn
from tests.helpers import ROOT

PUBLIC = [getattr(dn, name) for name in dn.__all__]
DOCUMENTED = [
    item for item in PUBLIC if not (inspect.isclass(item) and issubclass(item, Exception))
]


@pytest.mark.parametrize("item", DOCUMENTED, ids=lambda item: item.__name__)
def test_a_docstring_says_when_and_ends_in_an_example_that_runs(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, parser = inspect.getdoc(item), doctest.DocTestParser()
    assert "Use " in text
    assert parser.parse(text)[-1] == ""
    examples = parser.get_doctest(text, {}, item.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted
    assert not failed


@pytest.mark.parametrize("item", DOCUMENTED, ids=lambda item: item.__name__)
def test_no_signature_says_any(item):
    members = [item]
    if inspect.isclass(item):
        named = {name: each for name, each in vars(item).items() if not re.match("_[a-z]", name)}
        members = [item, *(getattr(each, "fget", each) for each in named.values())]
    for member in members:
        if inspect.isfunction(member) and member.__code__.co_filename.startswith(
            str(ROOT / "dasknys")
        ):
            # As written: `Block` is a name for what no checker can follow.
            signature = inspect.getsource(member).split(":\n")[0]
            assert not re.search(r"\bAny\b", signature)


def test_an_editor_completes_a_loaded_result():
    script = jedi.Script('import dasknys as dn\ndn.load("a").ei', project=jedi.Project(ROOT))
    assert [found.name for found in script.complete()] == ["eigenvalues", "eigh"]

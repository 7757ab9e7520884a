"""Sphinx's settings. `make docs` builds the site, and needs no network."""

import argparse
import importlib
import inspect
import re

import dasknys
from dasknys._cli.flags import command_line

project, release = "dasknys", dasknys.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_title = "furo", "dasknys"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path, html_css_files = ["style"], ["site.css"]
myst_heading_anchors = 3
# They would turn the two hyphens of a flag into a dash.
smartquotes = False
# The docstrings mark code with single backticks, as Markdown does.
default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
add_module_names, toc_object_entries_show_parents = True, "hide"

_SECTION = re.compile(r"^(\w+)\n-{4,}\n", re.M)


def reference(name):
    """Return an entry for each public name of the module: its functions, and then its classes."""
    module, sections = importlib.import_module(name), {}
    for public in sorted(module.__all__, key=lambda each: (each[0].isupper(), each)):
        item = getattr(module, public)
        if inspect.isfunction(item):
            title, entry = "Functions", f".. autofunction:: {name}.{public}"
        elif issubclass(item, Exception):
            title, entry = "Errors and warnings", f".. autoexception:: {name}.{public}"
        else:
            title = "Results" if module is dasknys else "Classes"
            entry = f".. autoclass:: {name}.{public}"
            if members := _members(item):
                entry += f"\n   :members: {', '.join(members)}\n   :undoc-members:"
        sections.setdefault(title, []).append(f"```{{eval-rst}}\n{entry}\n```")
    order = sorted(sections, key=lambda title: title.startswith("Errors"))
    return "\n\n".join(part for title in order for part in (f"## {title}", *sections[title]))


def _members(kind):
    """Those that dasknys defines. scikit-learn documents what its own base classes add."""
    own = (base for base in kind.__mro__ if base.__module__.startswith("dasknys"))
    fields = getattr(kind, "__dataclass_fields__", ())
    names = (name for base in own for name in vars(base) if name not in fields)
    return sorted({name for name in names if not name.startswith(("_", "set_"))})


def commands():
    [action] = (each for each in command_line()._actions if each.dest == "command")  # noqa: SLF001
    parts = []
    for name, parser in action.choices.items():
        example = parser.epilog.split("\n", 1)[1].strip()
        rows = [_row(each) for each in parser._actions if each.dest != "help"]  # noqa: SLF001
        summary = parser.description[0].upper() + parser.description[1:]
        parts += [f"## dasknys {name}", f"{summary}.", f"```console\n{example}\n```"]
        parts.append("\n".join(["| Argument | Meaning |", "|---|---|", *filter(None, rows)]))
    return "\n\n".join(parts)


def _row(action):
    if action.help is argparse.SUPPRESS:
        return None
    formatter = argparse.HelpFormatter("dasknys")
    usage = formatter._format_action_invocation(action).replace(",", ", ")  # noqa: SLF001
    meaning = (action.help or "") % vars(action)
    if action.default not in (None, False, argparse.SUPPRESS) and "default" not in meaning:
        meaning = "; ".join(filter(None, [meaning, f"by default {action.default}"]))
    return f"| `{' '.join(usage.split())}` | {meaning.replace('*', '&ast;')} |"


def _generate(app, page, source):
    def text(found):
        return commands() if found[1] == "commands" else reference(found[1])

    source[0] = re.sub(r"<!-- generated (\S+) -->", text, source[0])


def _as_rst(app, what, name, item, options, lines):
    """An argument is written `name : meaning`, which NumPy's convention would take for a type."""
    text, *sections = _SECTION.split("\n".join(lines).replace("|", r"\|"))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            body = body.replace(r"\|", "|")
        else:
            body = re.sub(r"^(\S[^:\n]*) : ", r"- **\1**: ", re.sub(r"\n +", " ", body), flags=re.M)
        text += f"\n.. rubric:: {title}\n\n{body}\n"
    # reStructuredText wants a break after a closing backtick.
    lines[:] = re.sub(r"(`[^`\n]+`)(\w?)", lambda m: m[1] + f"\\ {m[2]}" * bool(m[2]), text).split(
        "\n"
    )


def _without_a_constructor(app, what, name, item, options, signature, returned):
    """Results are made by the calls, so their constructors are private."""
    return ("", None) if what == "class" and ".estimators." not in name else None


def setup(app):
    app.connect("source-read", _generate)
    app.connect("autodoc-process-docstring", _as_rst)
    app.connect("autodoc-process-signature", _without_a_constructor)

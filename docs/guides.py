"""Copy the examples into the guides, and draw their pictures: make guides"""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"(<!-- example (\S+) -->\n).*?(<!-- end -->)", re.S)


def with_examples(page):
    """Return the page's text, with the present code of each example that it marks."""

    def block(found):
        source = (DOCS.parent / "examples" / found[2]).read_text()
        code = "".join(source.splitlines(keepends=True)[ast.parse(source).body[0].end_lineno :])
        command = f"python examples/{found[2]} picture.png"
        return f"{found[1]}`{command}` draws that:\n\n```py\n{code.strip()}\n```\n{found[3]}"

    return EXAMPLE.sub(block, page.read_text())


if __name__ == "__main__":
    for page in sorted(DOCS.glob("*.md")):
        page.write_text(with_examples(page))
        for _, name, _ in EXAMPLE.findall(page.read_text()):
            picture = DOCS / "figures" / Path(name).with_suffix(".png")
            command = [sys.executable, DOCS.parent / "examples" / name, picture]
            subprocess.run(command, check=True, env=os.environ | {"MPLBACKEND": "Agg"})

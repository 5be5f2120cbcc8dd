"""Runs the examples on a page of the manual. As a script, it renews what they show.

A block of text directly after a block of Python is its output. If
the text ends in a line of three dots, it shows only the first lines.

Usage: python -m tests.pages PAGE...
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

from tests.processes import ROOT

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?", re.S | re.M
)
CUT = "...\n"


def examples(page):
    return list(EXAMPLE.finditer(page.read_text("utf-8")))


def run(page):
    """Runs a page's examples in order, and yields each with what it would show."""
    namespace = {"__name__": "example"}
    for number, example in enumerate(examples(page), start=1):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            code = compile(example["code"], f"{page.name}, example {number}", "exec")
            exec(code, namespace)
        printed, shown = out.getvalue(), example["shown"] or ""
        if shown.endswith(CUT):
            lines = printed.splitlines(keepends=True)[: shown.count("\n") - 1]
            printed = "".join(lines) + CUT
        yield example, printed
    pyplot.close("all")


def renew(page):
    """Rewrites a page's outputs, and copies the figures that it shows."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example, printed in reversed(list(run(page))):
            if example["shown"] is not None:
                start, end = example.span("shown")
                text = text[:start] + printed + text[end:]
        for figure in Path().glob("*.png"):
            if f"figures/{figure.name}" in text:
                shutil.copy(figure, ROOT / "docs" / "figures")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        renew(Path(name).resolve())

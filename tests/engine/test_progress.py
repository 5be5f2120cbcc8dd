import sys

from rich import console

import optax_adasgd as oa
from tests.helpers import ADASGD, QUADRATIC, SIGNS


def test_a_notebook_without_widgets_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(console, "_is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=50, steps=30, progress=True)
    out, err = capsys.readouterr()
    first, *_, last = err.split("\r")[1:]
    assert (out, " 0%" in first, "#] 100%" in last) == ("", True, True)

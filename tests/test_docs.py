"""Runs the manual's examples, and checks what it refers to."""

import re

import pytest
from matplotlib import pyplot

import optax_adasgd as oa
from tests.processes import ROOT

PAGES = {
    path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def examples(name):
    return re.findall(
        r"^```python\n(.*?)^```", PAGES[name].read_text("utf-8"), re.S | re.M
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if examples(name)])
def test_examples_run(name, tmp_path, monkeypatch):
    """The examples of a page run in order, and their own assertions must hold."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(name), start=1):
        exec(compile(code, f"{name}, example {number}", "exec"), namespace)
    pyplot.close("all")
    assert namespace["oa"] is oa


@pytest.mark.parametrize("name", PAGES)
def test_links_and_named_tests_exist(name):
    text = PAGES[name].read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (PAGES[name].parent / target).exists(), target
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    for test in re.findall(r"`(test_\w+)`", text):
        assert f"def {test}(" in source, test


def test_the_reference_has_every_public_name():
    text = PAGES["reference.md"].read_text("utf-8")
    for module in (oa, oa.problems, oa.oracles, oa.bounds, oa.report):
        assert [
            name
            for name in module.__all__
            if not re.search(rf"(:: |`oa\.){name}\b", text)
        ] == []

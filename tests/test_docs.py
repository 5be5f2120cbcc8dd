"""Runs the manual's examples, and checks what it refers to."""

import re

import pytest

import optax_adasgd as oa
from tests import pages
from tests.processes import ROOT

PAGES = {
    path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


def assert_shows(shown, printed):
    """The words must be equal. Other libraries and machines may move the numbers."""

    def words(text):
        return re.sub("--+", "--", NUMBER.sub("0", text)).split()

    def numbers(text):
        return [float(number.replace(",", "")) for number in NUMBER.findall(text)]

    assert words(printed) == words(shown)
    assert numbers(printed) == pytest.approx(numbers(shown), rel=0.3, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in PAGES if pages.examples(PAGES[x])])
def test_examples_run_and_print_what_the_page_shows(name, tmp_path, monkeypatch):
    """The examples of a page run in order, and their own assertions must hold."""
    monkeypatch.chdir(tmp_path)
    for example, printed in pages.run(PAGES[name]):
        if example["shown"] is not None:
            assert_shows(example["shown"], printed)
        for figure in re.findall(r'savefig\("(.*?)"', example["code"]):
            assert (tmp_path / figure).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("printed", ["loss 0.9 at step 5", "gain 0.5 at step 5", ""])
def test_an_output_that_has_changed_is_noticed(printed):
    assert_shows("loss 0.5 at step 5", "loss  0.51 at step 5")
    with pytest.raises(AssertionError):
        assert_shows("loss 0.5 at step 5", printed)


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
    assert re.findall(r"^\| `(\w+)`", text, re.M) == re.findall(
        r"auto\w+:: (\w+)", text
    )

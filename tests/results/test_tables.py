"""What printed tables show, and that each of their cells holds one number."""

import html
import re

import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd import _table
from tests.helpers import QUADRATIC, SIGNS
from tests.processes import FIXTURES

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?|inf")


def results(runs, seed=0):
    values = np.random.default_rng(seed).exponential(size=(runs, 2))
    return oa.Results.from_arrays({"x": values}, [10, 100])


def comparison(runs):
    return oa.Comparison({"a": results(runs), "b": results(runs, 1)})


def tables_with_headings(outcome):
    """Returns each such table of a notebook's view, as its headings and its rows."""
    tables = []
    for table in re.findall("<table>(.*?)</table>", outcome._repr_html_()):
        lines = [
            [html.unescape(x) for x in re.findall("<t[hd]>(.*?)</t[hd]>", row)]
            for row in re.findall("<tr>(.*?)</tr>", table)
        ]
        if table.startswith("<tr><th>"):
            tables.append((lines[0], lines[1:]))
    return tables


def last_interval(outcome, table=0):
    """Returns the cells `lower` and `upper` of a last row, and the cell before them."""
    headings, rows = tables_with_headings(outcome)[table]
    at = headings.index("lower")
    assert headings[at + 1] == "upper"
    return [float(cell) for cell in rows[-1][at - 1 : at + 2]]


def at_the_end(interval):
    return pytest.approx([part[-1] for part in interval], rel=5e-3)


def bounds():
    size = {"runs": 400, "steps": 5, "delta": 0.01}
    return oa.check_bounds(QUADRATIC, SIGNS, learning_rate=1, gamma=1, **size)


def swept():
    grid, size = {"learning_rate": [0.1, 0.2]}, {"runs": 40, "steps": 5}
    return oa.sweep(QUADRATIC, optax.sgd, SIGNS, grid, metrics="final_loss", **size)


OUTCOMES = {
    "few runs": lambda: results(5),
    "many runs": lambda: results(400),
    "comparison of few runs": lambda: comparison(5),
    "comparison of many runs": lambda: comparison(400),
    "claim": lambda: oa.check_claim(results(400), "x", 1, delta=0.01),
    "bounds": bounds,
    "sweep": swept,
    "tuning": lambda: oa.Tuned.load(FIXTURES / "tuned_v1.npz"),
    "tail": lambda: oa.Tail.load(FIXTURES / "tail_v2.npz"),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_cell_holds_one_number_and_a_note_explains_the_interval(name):
    outcome = OUTCOMES[name]()
    cells = [c for _, rows in tables_with_headings(outcome) for r in rows for c in r]
    assert max(len(NUMBER.findall(cell)) for cell in cells) == 1
    assert "lower, upper: " in str(outcome)
    assert max(map(len, str(outcome).splitlines()[1:])) <= 80


def test_lower_and_upper_belong_to_the_number_before_them():
    few, many, both = results(5), results(400), comparison(5)
    assert last_interval(few) == at_the_end(few.mean("x"))
    assert last_interval(many) == at_the_end(many.quantile("x", 0.99))
    first, second = tables_with_headings(both)[1][1][0][:2]
    assert last_interval(both, 1) == at_the_end(
        both.mean_difference(first, second, "x")
    )
    claim = oa.check_claim(results(4000), "x", 1, delta=0.01)
    assert last_interval(claim) == at_the_end(claim.check.quantile)
    report, grid = bounds(), swept()
    wanted = report.results.quantile("final_loss", 0.99)
    assert last_interval(report, -1) == at_the_end(wanted)
    assert last_interval(grid, 1) == at_the_end(grid[1].quantile("final_loss", 0.9))


def test_a_table_of_many_columns_breaks_no_number():
    row = ["a name that is long enough to need several lines", *["-1.234e-12"] * 8]
    assert _table.Table("", list("abcdefghi"), [row]).text().count("-1.234e-12") == 8

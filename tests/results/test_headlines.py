"""The headline, table and JSON of a comparison give one answer, from one test."""

import numpy as np
import pytest

import optax_adasgd as oa
from optax_adasgd.cli import _json

# Around each number of runs at which another quantile or test becomes available.
COUNTS = [*range(2, 70), 100, 367, 368, 400, 665, 666, 1000, 3687, 3688, 5000]


def comparison(paired=True, **samples):
    results = {name: oa.Results.from_arrays({"x": x}) for name, x in samples.items()}
    return oa.Comparison(results, paired=paired)


def read(both):
    """The headline, the first row of the table of pairs, and that pair's JSON."""
    described = _json.describe(both)
    lines = str(both).splitlines()
    assert described["answers"]["x"] in " ".join(" ".join(lines).split())
    last_rule = max(i for i, line in enumerate(lines) if line.startswith("---"))
    return described["answers"]["x"], lines[last_rule + 1], described["pairs"]["x"][0]


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("names", ["ab", "ba", "abcde"])
def test_an_overwhelming_difference_is_found_or_the_runs_are_too_few(paired, names):
    for runs in COUNTS if names == "ab" else COUNTS[::7]:
        noise = np.random.default_rng(runs).uniform(size=(len(names), runs))
        values = {name: 100 * i + noise[i] for i, name in enumerate(names)}
        both = comparison(paired, **dict(sorted(values.items())))
        headline, row, _ = read(both)
        assert "not significant" not in headline + row, runs
        assert "do not differ" not in headline, runs
        for pair in _json.describe(both)["pairs"]["x"]:
            best = min(pair["first"], pair["second"], key=names.index)
            assert pair["better"] == best, runs
            assert pair["has_better_tail"] == (best if pair["q"] else None), runs
        assert (pair["q"] is None) == ("too few runs" in headline), runs
        assert pair["q"] or runs < 36 or len(names) > 2


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("runs", [2, 10, 36, 400, 5000])
def test_the_same_values_in_another_order_do_not_differ(paired, runs):
    values = np.linspace(0, 1, runs)
    headline, row, pair = read(comparison(paired, a=values, b=values[::-1]))
    assert (pair["better"], pair["has_better_tail"]) == (None, None)
    assert "not significant" in headline
    assert "not significant" in row


@pytest.mark.parametrize(("runs", "better"), [(2, None), (5, None), (10, "a")])
def test_a_diverged_run_leaves_the_wins_to_test_if_they_are_enough(runs, better):
    values = np.arange(runs, dtype=float)
    headline, _, pair = read(comparison(a=values, b=[*values[:-1] + 100, np.inf]))
    assert pair["better"] == better
    assert ("too few runs to test which" in headline) == (better is None)


def test_nine_wins_of_ten_get_one_answer():
    a = np.arange(10.0)
    headline, row, pair = read(comparison(a=a, b=a + np.array([-0.1, *[1] * 9])))
    assert (pair["test"], pair["better"]) == ("mean", "a")
    assert pair["mean_difference"].upper < 0
    assert "not significant" not in headline
    assert row.split()[-1] == "a"


def test_equal_constants_do_not_differ():
    both = comparison(False, a=[1.0] * 10, b=[1.0] * 7)
    assert np.ravel(both.mean_difference("a", "b", "x")).tolist() == [0, 0, 0]
    assert read(both)[2]["better"] is None


def test_the_median_is_numpys_wherever_it_is_shown():
    both = comparison(a=[1, 2, 4, 9], b=[11, 12, 14, 19])
    assert both.summary()["median"].tolist() == [3, 13]
    assert "median 3 against 13" in read(both)[0]
    assert _json.describe(both["a"])["metrics"]["x"]["median"].value == [3]


def test_the_interval_of_a_rate_covers_both_halves_of_a_bent_curve():
    steps = np.array([5, 10, 20, 50])
    scales = np.random.default_rng(0).uniform(1, 1.01, (1000, 1))
    straight, bent = (
        oa.Results.from_arrays({"x": scales * curve}, steps).rate("x")
        for curve in (1 / steps, 0.9**steps)
    )
    assert straight.upper - straight.lower < 1e-6
    # The slope of 0.9^T is T log(0.9), which goes from -0.5 to -5.3.
    assert bent.lower < -3
    assert bent.upper > -1.2

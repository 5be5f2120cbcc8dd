import numpy as np
import pytest
from scipy import stats

import optax_adasgd as oa
from optax_adasgd.results import intervals, paired, pairs
from tests.helpers import FALSE_ALARM, assert_same_results


def comparison(higher_is_better=(), **values):
    return oa.Comparison(
        {
            name: oa.Results.from_arrays({"x": x}, higher_is_better=higher_is_better)
            for name, x in values.items()
        }
    )


def normal_pairs(shape, correlation):
    z, other = np.random.default_rng(0).normal(size=(2, *shape))
    return z, correlation * z + np.sqrt(1 - correlation**2) * other


@pytest.mark.parametrize("correlation", [-0.9, 0, 0.99])
@pytest.mark.parametrize("shift", [0, 0.3])
def test_the_difference_of_exceedances_covers(correlation, shift):
    trials = 2000
    a, b = normal_pairs((300, trials), correlation)
    found = comparison(a=a + shift, b=b).exceedance_difference("a", "b", "x", 1.0, 0.8)
    truth = stats.norm.sf(1 - shift) - stats.norm.sf(1)
    covered = (found.lower <= truth) & (truth <= found.upper)
    assert covered.sum() >= stats.binom.ppf(FALSE_ALARM, trials, 0.8)
    np.testing.assert_allclose(found.value, (a + shift > 1).mean(0) - (b > 1).mean(0))


def test_pairing_finds_what_two_intervals_miss():
    z = np.random.default_rng(0).normal(size=1000)
    both = comparison(a=z + 0.1, b=z)
    a, b = (both[name].exceedance("x", 1.0) for name in both)
    assert a.lower < b.upper
    assert both.exceedance_difference("a", "b", "x", 1.0).lower > 0


@pytest.mark.parametrize("sign", [1, -1])
def test_a_threshold_of_inf_compares_the_chances_of_divergence(sign):
    a = sign * np.where(np.arange(100) < 30, np.inf, 0)
    both = comparison("x" if sign < 0 else (), a=a, b=np.zeros(100))
    found = both.exceedance_difference("a", "b", "x", np.inf)
    assert 0 < found.lower < found.value == 0.3


EDGE = stats.norm.ppf(0.9)
NULLS = {
    "one law": lambda a, b: (a, b),
    "ties": lambda a, b: (np.round(a), np.round(b)),
    "some diverge": lambda *both: [np.where(x > 1.35, np.inf, x) for x in both],
    "many diverge": lambda *both: [np.where(x > 1, np.inf, x) for x in both],
    "only the quantile is equal": lambda a, b: (EDGE + 5 * (a - EDGE), b),
    "a step at the quantile": lambda *both: [1.0 * (x > EDGE) for x in both],
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("null", NULLS)
@pytest.mark.parametrize("correlation", [0, 0.95])
def test_equal_quantiles_rarely_raise_an_alarm(null, correlation):
    trials, risk = 300, 0.1
    samples = zip(*NULLS[null](*normal_pairs((trials, 400), correlation)), strict=True)
    alarms = sum(paired.has_lower_quantile(a, b, 0.9, risk) for a, b in samples)
    assert alarms <= stats.binom.isf(FALSE_ALARM, trials, risk)


def test_the_tail_test_finds_what_two_intervals_miss():
    z = np.random.default_rng(0).normal(size=(4000, 1))
    assert intervals.quantile_difference(z, z + 0.2, 0.99, 0.975).upper > 0
    assert pairs(comparison(a=z, b=z + 0.2), "x")[0]["has_better_tail"] == "a"


def test_ties_are_counted_and_shown():
    a = np.repeat([0, 1, np.inf, 2], [150, 800, 20, 30])
    both = comparison(a=a, b=np.where(a == np.inf, a, 1))
    assert np.ravel(both.tally("a", "b", "x")).tolist() == [150, 820, 30]
    rows = [line.split()[:6] for line in str(both).splitlines()]
    assert ["a", "b", "150", "820", "30", "a"] in rows


def test_the_first_line_is_the_answer():
    z = np.random.default_rng(0).normal(size=2000)
    risky = np.where(z > 1.5, np.inf, z - 1)

    def answer(*direction, **values):
        return " ".join(str(comparison(*direction, **values)).split("\n\n")[0].split())

    assert answer(a=z + 1, b=z).startswith(
        "On x, lower is better. b beats a in 2,000 of"
    )
    assert answer("x", a=z + 1, b=z).startswith("On x, higher is better. a beats b")
    assert "a has the better 1% quantile" in answer("x", a=z + 1, b=z)
    assert "a beats b in 94% of 2,000 paired runs" in answer(a=risky, b=z)
    assert "b has the better 99% quantile (2." in answer(a=risky, b=z)
    assert "a and b tie in all 2,000 paired runs" in answer(a=z, b=z)
    assert "a and b have the best medians" in answer(a=z, b=z, c=z + 1)
    assert "But c has the best 99% quantile" in answer(a=risky, b=risky + 0.1, c=z)


@pytest.mark.slow
def test_runs_made_elsewhere_survive_a_file_and_make_a_page(tmp_path):
    values = np.array([[3, 2], [4, np.inf], [5, 1]])
    results = oa.Results.from_arrays({"loss": values.tolist()}, steps=[10, 20])
    np.testing.assert_array_equal(results["loss"], values)
    assert results.diverged.tolist() == [False, True, False]
    oa.report.write(results, tmp_path)
    assert_same_results(oa.Results.load(tmp_path / "results.npz"), results, rtol=0)
    page = oa.report.write(oa.Comparison({"a": results, "b": results}), tmp_path)
    assert "tie in all 3 paired runs" in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("values", "steps", "message"),
    [
        ({"loss": [1, np.nan]}, None, r"values\['loss'\] holds NaN at index \[1\]"),
        ({"loss": [[1, 2], [3]]}, None, r"values\['loss'\]"),
        ({"loss": np.ma.array([1, 2], mask=[0, 1])}, None, r"values\['loss'\]"),
        ({"a": [1, 2], "b": [1]}, None, "one shape.*'a'.*'b'"),
        ({"loss": []}, None, "must have the shape"),
        ([1, 2], None, "dict of arrays"),
        ({"loss": [[1, 2]]}, [2, 1], "2 increasing horizons"),
    ],
)
def test_bad_arrays_are_refused_by_name(values, steps, message):
    with pytest.raises(ValueError, match=message):
        oa.Results.from_arrays(values, steps)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"x": [1, 2, 3]}, {}, "different numbers of runs"),
        ({"x": [1, 2]}, {"steps": 5}, "different horizons"),
        ({"x": [1, 2]}, {"higher_is_better": "x"}, "different directions"),
        ({"y": [1, 2]}, {}, "a metric in common"),
    ],
)
def test_results_that_do_not_pair_are_refused(values, options, message):
    first = oa.Results.from_arrays({"x": [1, 2]})
    with pytest.raises(ValueError, match=message):
        oa.Comparison({"a": first, "b": oa.Results.from_arrays(values, **options)})

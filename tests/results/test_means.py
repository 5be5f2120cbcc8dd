"""Means, their differences and summaries, against SciPy and pandas."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import optax_adasgd as oa
from experiments import coverage_of_means
from tests.helpers import FALSE_ALARM


def results(values, higher=False):
    return oa.Results.from_arrays({"x": values}, higher_is_better=["x"] * higher)


def compared(paired=True, higher=False, **values):
    named = {name: results(each, higher) for name, each in values.items()}
    return oa.Comparison(named, paired=paired)


def headline(comparison):
    return str(comparison).splitlines()[0]


def sample(runs, seed=0):
    return np.random.default_rng(seed).lognormal(size=(runs, 3))


@pytest.mark.parametrize("runs", [2, 3, 10, 500])
@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_the_intervals_are_those_of_scipy(runs, confidence):
    a, b, c = sample(runs), sample(runs, 1), 3 * sample(runs + 4, 2)
    found = [
        results(a).mean("x", confidence),
        compared(a=a, b=b).mean_difference("a", "b", "x", confidence),
        compared(False, a=a, b=c).mean_difference("a", "b", "x", confidence),
    ]
    tests = [
        stats.ttest_1samp(a, 0),
        stats.ttest_rel(a, b),
        stats.ttest_ind(a, c, equal_var=False),
    ]
    values = a.mean(0), (a - b).mean(0), a.mean(0) - c.mean(0)
    for interval, test, value in zip(found, tests, values, strict=True):
        wanted = value, *test.confidence_interval(confidence)
        np.testing.assert_allclose(interval, wanted, 1e-7)


@pytest.mark.parametrize("runs", coverage_of_means.RUNS)
def test_the_coverage_is_exact_for_normal_values_and_lower_for_skewed_ones(runs):
    trials = 20_000
    low, high = np.divide(stats.binom.interval(1 - FALSE_ALARM, trials, 0.95), trials)
    mean, paired, _ = coverage_of_means.coverage("normal", runs, trials)
    assert low <= mean <= high
    assert low <= paired <= high
    assert coverage_of_means.coverage("log-normal", runs, trials)[0] < low


@pytest.mark.parametrize("higher", [False, True])
@pytest.mark.parametrize("paired", [False, True])
def test_a_diverged_run_makes_the_mean_the_worst_value(higher, paired):
    worst = -np.inf if higher else np.inf
    bad, good = [[1, worst], [2, 3], [3, -worst]], [[1, 1], [2, 2], [4, 4]]
    mean = np.array(results(bad, higher).mean("x"))
    assert (mean[0, 0], *mean[:, 1]) == (2, worst, worst, worst)
    both = compared(paired, higher, bad=bad, good=good, again=bad)
    assert (np.array(both.mean_difference("good", "bad", "x"))[:, 1] == -worst).all()
    undefined = np.array(both.mean_difference("bad", "again", "x"))[:, 1]
    assert undefined.tolist() == [0, -np.inf, np.inf]
    assert "nan" not in str(both)


@pytest.mark.parametrize(
    ("values", "wanted"),
    [
        ([2.0], [2, -np.inf, np.inf]),
        ([2.0, 2.0], [2, 2, 2]),
        ([0.0, 0.0], [0, 0, 0]),
        ([1e300, 3e300], [2e300, -1.0706e301, 1.4706e301]),
    ],
)
def test_one_run_equal_runs_and_huge_ones(values, wanted):
    np.testing.assert_allclose(np.ravel(results(values).mean("x")), wanted, 1e-4)
    unpaired = compared(False, a=values, b=values)
    assert not np.isnan(unpaired.mean_difference("a", "b", "x")).any()
    assert "nan" not in str(unpaired) + str(compared(a=values, b=values))


@pytest.mark.parametrize(
    ("runs", "tails"), [(5, []), (36, ["q90"]), (368, ["q90", "q99"])]
)
def test_a_summary_has_the_quantiles_that_the_runs_support(runs, tails):
    values = sample(runs)
    frame, last = results(values).summary(), pd.Series(values[:, -1])
    assert list(frame) == [
        "metric",
        "step",
        "runs",
        "diverged",
        "mean",
        "sem",
        "median",
        *tails,
    ]
    wanted = last.mean(), last.sem(), np.median(last)
    np.testing.assert_allclose(frame.loc[0, ["mean", "sem", "median"]].tolist(), wanted)
    if tails:
        assert frame["q90"][0] == np.quantile(last, 0.9, method="inverted_cdf")
        assert "q10" in results(values, higher=True).summary()
    both = compared(a=values, b=values + 1).summary()
    assert both["optimizer"].tolist() == ["a", "b"]
    assert r"\begin{tabular}" in both.to_latex()


@pytest.mark.parametrize(("runs", "tail"), [(5, None), (50, "90%"), (2000, "99%")])
def test_tables_and_plots_show_a_tail_only_if_its_interval_closes(runs, tail):
    both = compared(a=sample(runs), b=sample(runs, 1))
    for shown in (both, both["a"]):
        ax = oa.report.plot_quantiles(shown, "x", ax=Figure().subplots())
        legend = " ".join(text.get_text() for text in ax.get_legend().get_texts())
        for text in (str(shown), legend):
            assert "mean" in text
            assert "median" in text
            assert "inf" not in text
            assert f"{tail} quantile" in text if tail else "% quantile" not in text


def test_five_seeds_give_the_difference_with_its_interval():
    a, b = [0.11, 0.12, 0.13, 0.12, 0.12], [2.3, 2.35, 2.31, 2.33, 2.31]
    low, high = stats.ttest_rel(a, b).confidence_interval()
    text = headline(compared(b=b, a=a))
    assert "lower is better" in text
    assert "The mean of a is 0.12 against 2.32, a difference of -2.2 " in text
    assert f"{low:.3g} to {high:.3g})." in text


def test_a_winner_with_the_worse_mean_and_median_gets_both_facts():
    adam = np.linspace(1, 2, 1000)
    sgd = np.where(np.arange(1000) < 220, adam + 1.5, adam - 3e-5)
    text = headline(compared(adam=adam, sgd=sgd))
    assert "sgd beats adam in 78% of 1,000 paired runs" in text
    assert "But adam has the better mean and median." in text
    mirrored = headline(compared(higher=True, adam=-adam, sgd=-sgd))
    assert "higher is better. sgd beats adam in 78%" in mirrored
    assert "But adam has the better mean and median." in mirrored


def test_unequal_numbers_of_runs_need_paired_false(tmp_path):
    a, b = sample(30), sample(12, 1) + 9
    with pytest.raises(ValueError, match="paired=False"):
        compared(a=a, b=b)
    both = compared(False, a=a, b=b)
    assert "In 30 and 12 independent runs" in headline(both)
    above = both.exceedance_difference("a", "b", "x", 9)
    np.testing.assert_allclose(above.value, (a > 9).mean(0) - 1)
    assert (above.upper < 0).all()
    with pytest.raises(ValueError, match="mean_difference"):
        both.wins("a", "b", "x")
    oa.report.write(both, tmp_path)
    assert str(oa.Comparison.load(tmp_path / "results.npz")) == str(both)


@pytest.mark.parametrize("seeds", [range(40), [f"seed {n}" for n in range(40)]])
def test_series_are_paired_by_their_index(seeds):
    ours = pd.Series(sample(40)[:, 0], seeds)
    theirs = (ours + 0.001).sample(frac=1, random_state=0)
    both = compared(array=ours.to_numpy(), theirs=theirs, ours=ours)
    assert both.wins("ours", "theirs", "x").value == 1
    joined = oa.Results.from_arrays({"a": theirs, "b": ours})
    np.testing.assert_allclose(joined["a"], joined["b"] + 0.001)
    with pytest.raises(ValueError, match="one to one"):
        compared(ours=ours[1:], theirs=(ours + 1)[:-1])


def test_the_advice_for_nan_fits_a_run_that_stopped_early_too():
    with pytest.raises(ValueError, match=r"diverged, write inf.*stopped early"):
        results([[1, 2], [1, np.nan]])


@pytest.mark.slow
def test_a_comparison_of_150_optimizers_prints_little_and_tests_few_pairs(monkeypatch):
    tests, has_lower = [], oa.results.paired.has_lower_quantile
    monkeypatch.setattr(
        oa.results.paired,
        "has_lower_quantile",
        lambda *a: tests.append(1) or has_lower(*a),
    )
    both = compared(**{f"o{n}": sample(400, n) + n / 9 for n in range(150)})
    assert len(str(both).splitlines()) < 60
    assert len(tests) < 4 * 150
    assert len(both.summary()) == 150


def test_series_are_paired_with_each_other_though_the_first_has_no_labels():
    ours = pd.Series(sample(40)[:, 0])
    theirs = (ours + 0.001).sample(frac=1, random_state=0)
    plain = sample(40, 1)[:, 0]
    both = compared(plain=plain, theirs=theirs, ours=ours)
    assert both.wins("ours", "theirs", "x").value == 1
    assert both["ours"].settings["index"] == both["theirs"].settings["index"]
    joined = oa.Results.from_arrays({"c": plain, "a": theirs, "b": ours})
    np.testing.assert_allclose(joined["a"], joined["b"] + 0.001)

import html
import importlib.util

import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy import stats

import optax_adasgd as oa
from optax_adasgd.results import intervals, pairs
from tests.helpers import (
    ADASGD,
    FALSE_ALARM,
    QUADRATIC,
    SIGNS,
    assert_same_results,
    compilations,
)

ODD = r"<b>$x$ [red]\frac{"
OPTIMIZERS = {
    "adasgd": ADASGD,
    "sgd": optax.sgd(0.1),
    ODD: optax.sgd(1e3),
    "_twin": ADASGD,
}
SIZE = {"runs": 1000, "steps": 30, "metrics": "final_loss", "first_run": 5}


@pytest.fixture(scope="module")
def both():
    return oa.compare(QUADRATIC, OPTIMIZERS, SIGNS, **SIZE)


@pytest.mark.slow
def test_each_is_what_simulate_gives(both):
    assert both.names == tuple(both) == tuple(OPTIMIZERS)
    for name, optimizer in OPTIMIZERS.items():
        assert_same_results(
            both[name], oa.simulate(QUADRATIC, optimizer, SIGNS, **SIZE), 0
        )


def test_wins_is_the_exact_interval_and_ties_count_for_neither(both):
    hits = int((both["adasgd"]["final_loss"] < both["sgd"]["final_loss"])[:, -1].sum())
    wanted = stats.binomtest(hits, 1000).proportion_ci(0.9, "exact")
    got = np.array(both.wins("adasgd", "sgd", "final_loss", 0.9))[:, -1]
    assert 0 < hits < 1000
    np.testing.assert_allclose(got, [hits / 1000, *wanted], atol=1e-10)
    assert not both.wins("adasgd", "_twin", "final_loss").value.any()
    assert both.wins(ODD, ODD, "final_loss").value[-1] == 0


@pytest.mark.parametrize("correlation", [-0.9, 0, 0.9])
@pytest.mark.parametrize("lost", [(0, 0), (0.05, 0.09), (0, 0.11), (0.11, 0)])
def test_the_interval_of_a_difference_covers_with_infinities_too(correlation, lost):
    trials, generator = 2000, np.random.default_rng(0)
    z, other = generator.normal(size=(2, 200, trials))
    other = correlation * z + np.sqrt(1 - correlation**2) * other
    a, b = (
        np.where(x > stats.norm.isf(p), np.inf, x)
        for x, p in zip((z, other), lost, strict=True)
    )
    first, second = (np.inf if p > 0.1 else stats.norm.ppf(0.9) for p in lost)
    found = intervals.quantile_difference(a, 2 * b, 0.9, 0.8)
    covered = (found.lower <= first - 2 * second) & (first - 2 * second <= found.upper)
    assert not np.isnan(found).any()
    assert covered.sum() >= stats.binom.ppf(FALSE_ALARM, trials, 0.8)
    if not any(lost):
        assert np.median(found.upper - found.lower) < 1.5


def test_differences_of_quantiles(both):
    got = both.quantile_difference("adasgd", "sgd", "final_loss", 0.9)
    a, b = (both[name].quantile("final_loss", 0.9, 0.975) for name in ("adasgd", "sgd"))
    np.testing.assert_array_equal(
        got, [a.value - b.value, a.lower - b.upper, a.upper - b.lower]
    )
    lost = np.array(both.quantile_difference(ODD, ODD, "final_loss", 0.9))[:, -1]
    assert lost.tolist() == [0, -np.inf, np.inf]
    with pytest.warns(UserWarning, match="A finite interval needs"):
        both.quantile_difference("adasgd", "sgd", "final_loss", 0.9999)


def test_the_table_says_what_is_not_resolved_and_allows_for_the_pairs(both):
    found = {(p["first"], p["second"]): p for p in pairs(both, "final_loss")}
    twins, lost = found["adasgd", "_twin"], found[ODD, "_twin"]
    assert (twins["wins_more_often"], twins["has_better_tail"]) == (None, None)
    assert (lost["wins_more_often"], lost["has_better_tail"]) == ("_twin", "_twin")
    wanted = both.wins("adasgd", "sgd", "final_loss", 1 - 0.05 / 12)
    assert found["adasgd", "sgd"]["wins"].lower[0] == wanted.lower[-1]
    assert "not significant" in str(both)
    assert "no optimizer is wrongly named" in str(both)


@pytest.mark.slow
def test_checkpoints_extend_take_in_a_new_optimizer_and_refuse_a_changed_one(
    both, tmp_path
):
    def run(optimizers, **changes):
        return oa.compare(
            QUADRATIC, optimizers, SIGNS, **SIZE | changes, checkpoint=tmp_path
        )

    run({name: OPTIMIZERS[name] for name in ("sgd", "adasgd")}, runs=999)
    more = run(OPTIMIZERS)
    assert str(more) == str(both)
    assert oa.Results.load(tmp_path / "optimizer-0.npz").settings["optimizer"] == "sgd"
    with pytest.raises(ValueError, match="another job"):
        run({**OPTIMIZERS, "sgd": optax.sgd(0.2)})


def test_it_survives_a_file(both, tmp_path):
    both.save(path := tmp_path / "x.npz")
    loaded = oa.Comparison.load(path)
    for name in both:
        assert_same_results(loaded[name], both[name], rtol=0)
        assert loaded[name].settings == both[name].settings
    with pytest.raises(ValueError, match=r"Comparison\.load"):
        oa.Results.load(path)


@pytest.mark.slow
def test_names_stay_text(both, tmp_path):
    assert ODD in str(both)
    page = oa.report.write(both, tmp_path).read_text("utf-8")
    assert (html.escape(ODD) in page, "<b>" in page) == (True, False)
    for plot in (oa.report.plot_quantiles, oa.report.plot_tail):
        texts = (
            plot(both, "final_loss", ax=Figure().subplots()).get_legend().get_texts()
        )
        assert [text.get_text() for text in texts][:4] == list(OPTIMIZERS)
        assert not any(text.get_parse_math() for text in texts)


def test_frames_are_tidy(both):
    frame = both.to_frame()
    assert list(frame) == ["optimizer", "run", "step", "metric", "value", "diverged"]
    own = (
        frame[frame.optimizer == "sgd"].drop(columns="optimizer").reset_index(drop=True)
    )
    assert own.equals(both["sgd"].to_frame())
    wide = own.pivot(index="run", columns="step", values="value")
    np.testing.assert_array_equal(wide, both["sgd"]["final_loss"])
    assert (wide.index[0], list(wide)) == (5, both["sgd"].steps.tolist())
    assert frame[frame.optimizer == ODD].diverged.all()


def test_a_sweep_has_a_frame_and_a_page(tmp_path):
    swept = oa.sweep(
        QUADRATIC, lambda step: optax.sgd(step), SIGNS, {"step": [0.1, 0.2]}, **SIZE
    )
    last = swept.to_frame().query("step == 30 and step_of_point == 0.2")
    np.testing.assert_array_equal(last.value, swept[1]["final_loss"][:, -1])
    page = oa.report.write(swept, tmp_path).read_text("utf-8")
    assert (page.count("<img"), "<td>0.2</td>" in page) == (1, True)
    assert_same_results(oa.Results.load(tmp_path / "results-1.npz"), swept[1], rtol=0)


def test_a_missing_pandas_is_named(both, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(ImportError, match=r"needs pandas.*\[frames\]"):
        both.to_frame()


@pytest.mark.parametrize(
    ("optimizers", "message"),
    [
        ({"a": ADASGD}, "at least two"),
        ([ADASGD, ADASGD], "a name each"),
        (ADASGD, "a name each"),
        ([("a", ADASGD), ("a", ADASGD)], "'a' twice"),
        ({"a": ADASGD, "b": optax.sgd}, r"optimizers\['b'\] must be an Optax"),
    ],
)
def test_bad_input_is_named_before_any_compilation(optimizers, message):
    with compilations() as seen, pytest.raises(ValueError, match=message):
        oa.compare(QUADRATIC, optimizers, SIGNS, runs=1, steps=1)
    assert not seen


def test_an_unknown_name_lists_the_known_ones(both):
    with pytest.raises(KeyError, match=r"no optimizer 'adam'.*'adasgd', 'sgd'"):
        both.wins("adam", "sgd", "final_loss")

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from tests.checks.liars import Liar
from tests.helpers import QUADRATIC, SIGNS, START
from tests.processes import FIXTURES
from tests.released import SQUARES

OPTIONS = {"learning_rate": 1.0, "gamma": 1.0, "runs": 100, "steps": 50, "delta": 0.05}


def check(problem=QUADRATIC, oracle=SIGNS, **changes):
    return oa.check_bounds(problem, oracle, **{**OPTIONS, **changes})


@pytest.fixture(scope="module")
def report():
    return check(alpha=1.0)


@pytest.mark.slow
def test_each_bound_stands_beside_its_quantile(report):
    assert report.holds
    assert not report.estimated
    assert [(c.theorem, c.metric) for c in report.checks] == [
        (1, "mean_sq_grad_norm"),
        (1, "max_gap"),
        (2, "averaged_gap"),
        (2, "max_distance"),
        (5, "tuned_sgd/mean_sq_grad_norm"),
        (5, "tuned_sgd/max_gap"),
    ]
    bound = oa.bounds.convex(
        smoothness=1,
        sigma0=1,
        sigma1=0.5,
        learning_rate=1,
        gamma=1,
        initial_gap=2.1625,
        initial_distance=np.linalg.norm(START),
        steps=report.results.steps,
        delta=0.05,
    )
    gap, distance = report.checks[2:4]
    np.testing.assert_allclose(gap.bound, bound.averaged_gap, rtol=1e-6)
    np.testing.assert_array_equal(
        gap.quantile, report.results.quantile("averaged_gap", 0.95)
    )
    np.testing.assert_array_equal(
        gap.exceedance, report.results.exceedance("averaged_gap", gap.bound)
    )
    np.testing.assert_array_equal(gap.ratio, gap.bound / gap.quantile.value)
    assert distance.worse_than_pathwise.all()
    assert gap.worse_than_pathwise.all()
    assert not report.sharp_checks[2].worse_than_pathwise[-1]


def test_theorem_5_is_checked_on_tuned_sgd(report):
    sgd = oa.tuned_sgd(1, 1, 0.5, steps=50, delta=0.05, alpha=1.0)
    wanted = oa.simulate(QUADRATIC, sgd, SIGNS, runs=100, steps=50)["mean_sq_grad_norm"]
    np.testing.assert_allclose(
        report.results["tuned_sgd/mean_sq_grad_norm"], wanted, rtol=1e-5
    )
    assert report.checks[-1].steps.tolist() == [50]


def test_the_table_names_its_sources_and_survives_a_file(report, tmp_path):
    text = " ".join(str(report).split())
    assert "This bound is vacuous: no run can reach it" in text
    assert "proved, for bounded noise" in text
    report.results.save(tmp_path / "x.npz")
    assert str(oa.BoundsReport(oa.Results.load(tmp_path / "x.npz"))) == str(report)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "oracle", "theorems", "name", "reason"),
    [
        (QUADRATIC, oa.oracles.gaussian(1.0), {3, 4}, "Theorem 1", "not bounded"),
        (oa.problems.ripple(START), SIGNS, {1}, "Theorem 2", "not declared convex"),
        (
            dataclasses.replace(QUADRATIC, minimizer=None),
            SIGNS,
            {1},
            "Theorem 2",
            "minimizer",
        ),
        (
            QUADRATIC,
            oa.oracles.student_t(1.0, df=3),
            set(),
            "Theorem 3",
            "declares no bound",
        ),
        (
            oa.Problem(jnp.square, 1.0),
            SIGNS,
            set(),
            "Theorem 1",
            "smoothness is unknown",
        ),
    ],
)
def test_only_theorems_whose_assumptions_hold_are_shown(
    problem, oracle, theorems, name, reason
):
    report = check(problem, oracle)
    assert {c.theorem for c in report.checks} == theorems
    sharp = len(report.sharp_checks) // 2
    assert sharp == len(theorems)
    assert len(report.left_out) == 7 - len(theorems) - sharp
    assert reason in report.left_out[name]
    assert (report.holds, report.verdict) == (
        bool(theorems),
        "holds" if theorems else "inconclusive",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "oracle"),
    [
        (dataclasses.replace(QUADRATIC, smoothness=1e-4), oa.oracles.exact()),
        (QUADRATIC, Liar(oa.oracles.signs(1e4), declared=oa.oracles.signs(0.01))),
        (QUADRATIC, Liar(oa.oracles.exact(), declared=oa.oracles.signs(2.0), bias=1.0)),
    ],
    ids=["smoothness", "sigma", "bias"],
)
def test_says_no(problem, oracle):
    rate = 30.0 if problem is not QUADRATIC else 1.0
    report = check(problem, oracle, learning_rate=rate, steps=1000, alpha=1.0)
    assert not report.holds
    assert "REFUTED" in str(report)


def test_the_sharp_bounds_stand_beside_the_papers_and_open_the_table(report):
    bound = oa.bounds.sharp_convex(
        smoothness=1,
        sigma0=1,
        sigma1=0.5,
        learning_rate=1,
        gamma=1,
        initial_gap=2.1625,
        initial_distance=np.linalg.norm(START),
        steps=report.results.steps,
        delta=0.05,
        variance_proxy=1,
        dimension=3,
    )
    assert [c.metric for c in report.sharp_checks] == list(vars(bound))
    lines = str(report).splitlines()
    assert lines[0] == "HOLDS: the runs confirm every bound, at every horizon."
    for ours, papers in zip(report.sharp_checks, report.checks, strict=False):
        np.testing.assert_allclose(ours.bound, getattr(bound, ours.metric), rtol=1e-3)
        rows = [x.replace("*", "").split() for x in lines if x.startswith(ours.metric)]
        (_, upper, measured), (_, _, sharp, theorem, _, paper, *_) = rows[:2]
        quantile = ours.quantile
        wanted = (
            quantile.upper[-1],
            quantile.value[-1],
            ours.bound[-1],
            papers.bound[-1],
        )
        shown = list(map(float, (upper, measured, sharp, paper)))
        assert shown == pytest.approx(wanted, 0.01)
        assert theorem == ours.given_by[-1]


@pytest.mark.slow
def test_noise_of_one_s_own_gets_the_theorems_that_it_declares(tmp_path):
    def normal(key, d):
        return jax.random.normal(key, (d,)) / np.sqrt(2 * d)

    def checked(**declared):
        return check(oracle=oa.oracles.additive(normal, 1.0, 0.5, **declared))

    silent = checked()
    assert silent.verdict == "inconclusive"
    assert 'noise="bounded"' in silent.summary
    assert set(checked(noise="sub_gaussian").sharp_checks[1].given_by) == {"A"}
    own = checked(noise="sub_gaussian", variance_proxy=0.5)
    assert (own.verdict, own.sharp_checks[1].given_by[-1]) == ("holds", "G")
    built_in = check(oracle=oa.oracles.gaussian(1.0, 0.5))
    assert own.sharp_checks[1].bound.tolist() == built_in.sharp_checks[1].bound.tolist()
    own.results.save(tmp_path / "x.npz")
    assert str(oa.BoundsReport(oa.Results.load(tmp_path / "x.npz"))) == str(own)
    with pytest.raises(ValueError, match="variance_proxy needs noise"):
        checked(variance_proxy=0.5)


@pytest.mark.slow
def test_runs_of_nan_that_no_overflow_explains_refute_the_bounds():
    report = check(oracle=Liar(SIGNS, declared=SIGNS, bias=np.nan))
    assert report.verdict == "refuted"
    assert "100 of 100 runs diverged to inf or NaN" in report.summary


@pytest.mark.slow
def test_noise_30_times_too_large_refutes_a_sharp_bound_and_none_of_the_papers():
    liar = Liar(oa.oracles.signs(30.0), declared=oa.oracles.signs(1.0))
    report = check(oracle=liar, learning_rate=3.0, steps=20_000)
    assert (report.holds, report.verdict) == (False, "refuted")
    assert not any(c.refuted.any() for c in report.checks)


@pytest.mark.slow
def test_theorem_b_needs_the_loss_at_the_minimizer():
    report = check(dataclasses.replace(QUADRATIC, minimum=-1))
    assert "not known to be the loss at the minimizer" in report.left_out["Theorem B"]
    assert [c.theorem for c in report.sharp_checks] == ["A", "A"]
    assert report.holds


@pytest.mark.slow
def test_a_batchs_variance_reaches_the_bound_and_the_file(tmp_path):
    small, large = (
        check(SQUARES, oa.oracles.minibatch(size), steps=5) for size in (2, 64)
    )
    assert large.sharp_checks[1].bound[-1] <= small.sharp_checks[1].bound[-1]
    assert large.results.settings["check"]["variance"]["batch_size"] == 64
    large.results.save(tmp_path / "x.npz")
    assert str(oa.BoundsReport(oa.Results.load(tmp_path / "x.npz"))) == str(large)


def test_a_report_of_release_0_1_gains_the_sharp_bounds():
    report = oa.BoundsReport(oa.Results.load(FIXTURES / "report_v1_bounds.npz"))
    assert (report.verdict, len(report.sharp_checks)) == ("holds", 4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With 1 runs")
def test_one_run_or_a_run_of_nan_is_inconclusive():
    nan = Liar(SIGNS, declared=SIGNS, bias=np.nan)
    for oracle, reason in ((SIGNS, "would settle it"), (nan, "diverged to inf or NaN")):
        report = check(oracle=oracle, runs=1)
        assert (report.holds, report.verdict) == (False, "inconclusive")
        assert reason in report.summary


@pytest.mark.slow
def test_a_start_at_the_minimizer_is_not_refuted_by_rounding():
    problem = oa.Problem(
        lambda w: w**2 + 0.1, 0.0, smoothness=2, minimum=0.1, minimizer=0.0, convex=True
    )
    assert check(problem, oa.oracles.exact(), alpha=1.0).holds
    solved = dataclasses.replace(SQUARES, init=SQUARES.minimizer)
    assert check(solved, oa.oracles.exact()).holds


@pytest.mark.slow
def test_random_starts_are_bounded_by_the_worst_of_them():
    problem = dataclasses.replace(
        QUADRATIC, init=lambda key: jax.random.normal(key, (3,))
    )
    starts = oa.simulate(problem, optax.set_to_zero(), SIGNS, runs=100, steps=1)
    stored = check(problem).results.settings["check"]
    assert stored["initial_gap"] == pytest.approx(starts["final_loss"].max())


def test_too_few_runs_are_warned_of():
    with pytest.warns(UserWarning, match="needs at least 368 runs"):
        assert check(delta=0.01).checks[0].quantile.upper[-1] == np.inf


@pytest.mark.parametrize("function", [oa.check_bounds, oa.check_lemmas])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("delta", 1),
        ("gamma", 0),
        ("learning_rate", optax.constant_schedule(1)),
        ("runs", 0),
        ("constants", 3),
    ],
)
def test_bad_input_is_named(function, name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        function(QUADRATIC, SIGNS, **{**OPTIONS, name: value})


@pytest.mark.slow
@pytest.mark.parametrize("steps", [2, 200])
def test_runs_without_a_spike_reach_the_lower_bound(steps):
    gammas = [1e-6, 0.05, 1.0, 10.0]
    swept = oa.sweep(
        oa.problems.lower_bound(1.0, steps),
        oa.adasgd,
        oa.oracles.spike(1.0, steps),
        {"gamma": gammas, "learning_rate": [1.0]},
        runs=4000,
        steps=steps,
        metrics={"position": lambda w: w[0]},
        record_at=steps,
    )
    for gamma, results in zip(gammas, swept, strict=True):
        bound = oa.bounds.lower_bound(sigma=1.0, gamma=gamma, steps=steps)
        assert bound.max_distance == pytest.approx(min(1 / gamma, steps**0.5) / 8**0.5)
        assert bound.probability == pytest.approx((1 - 1 / steps) ** steps)
        share = results.exceedance("position", bound.max_distance, confidence=1 - 1e-6)
        assert share.upper[-1] >= bound.probability

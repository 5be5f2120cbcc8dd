import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from tests.checks.liars import Liar
from tests.helpers import QUADRATIC, SIGNS, START

OPTIONS = {"learning_rate": 1.0, "gamma": 1.0, "runs": 100, "steps": 50, "delta": 0.05}


def check(problem=QUADRATIC, oracle=SIGNS, **changes):
    return oa.check_bounds(problem, oracle, **{**OPTIONS, **changes})


@pytest.fixture(scope="module")
def report():
    return check(alpha=1.0)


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
    assert not gap.worse_than_pathwise.any()


def test_theorem_5_is_checked_on_tuned_sgd(report):
    sgd = oa.tuned_sgd(1, 1, 0.5, steps=50, delta=0.05, alpha=1.0)
    wanted = oa.simulate(QUADRATIC, sgd, SIGNS, runs=100, steps=50)["mean_sq_grad_norm"]
    np.testing.assert_allclose(
        report.results["tuned_sgd/mean_sq_grad_norm"], wanted, rtol=1e-5
    )
    assert report.checks[-1].steps.tolist() == [50]


def test_the_table_is_plain_about_looseness_and_survives_a_file(report, tmp_path):
    text = " ".join(str(report).split())
    assert "Bounds so loose are a weak test" in text
    assert "Worse than the distance that no path can exceed" in text
    assert "proved, for bounded noise" in text
    report.results.save(tmp_path / "x.npz")
    assert str(oa.BoundsReport(oa.Results.load(tmp_path / "x.npz"))) == str(report)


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
    assert len(report.left_out) == 5 - len(theorems)
    assert reason in report.left_out[name]
    assert ("NOTHING CHECKED" in str(report)) == (not theorems)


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


def test_a_start_at_the_minimizer_is_not_refuted_by_rounding():
    problem = oa.Problem(
        lambda w: w**2 + 0.1, 0.0, smoothness=2, minimum=0.1, minimizer=0.0, convex=True
    )
    assert check(problem, oa.oracles.exact(), alpha=1.0).holds


def test_random_starts_are_bounded_by_the_worst_of_them():
    problem = dataclasses.replace(
        QUADRATIC, init=lambda key: jax.random.normal(key, (3,))
    )
    starts = oa.simulate(problem, optax.set_to_zero(), SIGNS, runs=100, steps=1)
    stored = check(problem).results.settings["check"]
    assert stored["initial_gap"] == pytest.approx(starts["final_loss"].max())


def test_too_few_runs_are_warned_of():
    with pytest.warns(UserWarning, match="368 runs would close it"):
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

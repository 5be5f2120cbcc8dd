import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_adasgd as oa
from tests.helpers import QUADRATIC, SIGNS, START

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

POINTS = [START * scale for scale in (0, 0.1, 1, 10, 100)]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("make", [oa.oracles.sphere, oa.oracles.gaussian])
@pytest.mark.parametrize("sigmas", [(2.0, 0.5), (1.0, 0.0), (0.0, 3.0), (0.0, 0.0)])
def test_recovers_known_constants(make, sigmas):
    found = oa.estimate_constants(QUADRATIC, make(*sigmas), POINTS)
    assert found.separable
    assert (found.smoothness, found.sigma0, found.sigma1) == pytest.approx(
        (1, *sigmas), rel=0.1, abs=0.01
    )
    envelope = np.hypot(found.sigma0, found.sigma1 * found.gradient_norms)
    assert (envelope >= found.noise_levels * (1 - 1e-12)).all()


def test_finds_negative_curvature_in_a_large_tree():
    curvature = jnp.linspace(-7, 5, 300)
    start = {"a": np.ones(300), "b": 1.0}
    problem = oa.Problem(lambda p: curvature @ p["a"] ** 2 / 2 + p["b"] ** 2, start)
    found = oa.estimate_constants(
        problem, SIGNS, [start, {"a": np.zeros(300), "b": 0}], samples=5
    )
    assert found.smoothness == pytest.approx(7, rel=0.01)


def test_says_when_the_sigmas_cannot_be_separated():
    with pytest.warns(UserWarning, match="cannot separate"):
        found = oa.estimate_constants(
            QUADRATIC, SIGNS, [START, -1.1 * START], samples=5
        )
    assert not found.separable
    assert "cannot separate" in str(found)


@pytest.mark.slow
def test_an_estimate_is_not_refuted_by_its_own_rounding():
    job = oa.problems.quadratic([0.7], [1.0]), oa.oracles.signs(0.7)
    found = oa.estimate_constants(*job, [[0], [1], [10]])
    assert 0.7 <= found.smoothness < 0.7 + 1e-8
    options = {"learning_rate": 1, "gamma": 1, "runs": 32, "steps": 50, "delta": 0.05}
    assert oa.check_lemmas(*job, constants=found, **options).verdict == "holds"


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("norms", "name"), [([30, 100, 300], "sigma0"), ([0.001, 0.01], "sigma1")]
)
def test_a_sigma_that_the_other_hides_is_not_determined(norms, name, seed):
    points, oracle = [[0, norm, 0] for norm in norms], oa.oracles.gaussian(1, 0.5)
    with pytest.warns(UserWarning, match=f"{name} is not determined"):
        found = oa.estimate_constants(QUADRATIC, oracle, points, seed=seed)
    assert not found.separable
    assert found.sigma0 > 0.9
    if name == "sigma0":
        with pytest.raises(ValueError, match="The range of gamma needs sigma0"):
            found.gamma_range(100)
    else:
        assert found.gamma_range(100) == (found.sigma0, 10 * found.sigma0)


def test_a_heavy_tail_is_warned_of():
    with pytest.warns(UserWarning, match="tail looks unbounded"):
        found = oa.estimate_constants(
            QUADRATIC, oa.oracles.student_t(1, df=1.5), [*POINTS, 1e4 * START]
        )
    assert "looks unbounded" in str(found)


@pytest.mark.slow
def test_a_loss_that_takes_no_float64_is_estimated_as_it_is():
    scale = jnp.float32([2.0])
    problem = oa.Problem(lambda w: jnp.sum(jax.lax.mul(scale, w) * w), [1.0])
    found = oa.estimate_constants(problem, SIGNS, [[0], [9]], samples=5)
    assert 4 < found.smoothness < 4.001


@pytest.mark.slow
def test_gamma_range_and_reports_marked_as_estimated():
    found = oa.estimate_constants(QUADRATIC, oa.oracles.signs(2.0), POINTS, samples=5)
    assert found.gamma_range(100) == pytest.approx((2, 20), rel=1e-4)
    problem = oa.Problem(QUADRATIC.loss, START, minimum=0)
    options = {"learning_rate": 1, "gamma": 1, "runs": 100, "steps": 5, "delta": 0.05}
    report = oa.check_bounds(problem, SIGNS, constants=found, **options)
    assert report.estimated
    text = " ".join(str(report).split())
    assert "from Theorem A; paper's from Theorem 1; estimated constants" in text
    assert "Proved" not in str(report)
    assert "guarantees nothing" in report.summary


@pytest.mark.parametrize(
    ("points", "message"), [([], "points must"), ([[1.0]], r"points\[0\]")]
)
def test_bad_points_are_named(points, message):
    with pytest.raises(ValueError, match=message):
        oa.estimate_constants(QUADRATIC, SIGNS, points)

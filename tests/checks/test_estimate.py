import jax.numpy as jnp
import numpy as np
import pytest

import optax_adasgd as oa
from tests.helpers import QUADRATIC, SIGNS, START

POINTS = [START * scale for scale in (0, 0.1, 1, 10, 100)]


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


def test_gamma_range_and_reports_marked_as_estimated():
    found = oa.estimate_constants(QUADRATIC, oa.oracles.signs(2.0), POINTS, samples=5)
    assert found.gamma_range(100) == pytest.approx((2, 20), rel=1e-4)
    problem = oa.Problem(QUADRATIC.loss, START, minimum=0)
    options = {"learning_rate": 1, "gamma": 1, "runs": 100, "steps": 5, "delta": 0.05}
    report = oa.check_bounds(problem, SIGNS, constants=found, **options)
    assert report.estimated
    assert "Theorem 1, estimated constants" in str(report)
    assert "guarantees nothing" in str(report)


@pytest.mark.parametrize(
    ("points", "message"), [([], "points must"), ([[1.0]], r"points\[0\]")]
)
def test_bad_points_are_named(points, message):
    with pytest.raises(ValueError, match=message):
        oa.estimate_constants(QUADRATIC, SIGNS, points)

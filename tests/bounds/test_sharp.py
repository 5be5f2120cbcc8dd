import dataclasses
import itertools
import runpy

import numpy as np
import pytest
from scipy import integrate, stats

import optax_adasgd as oa
from optax_adasgd.bounds import _certificate, _distance, sharp_convex, sharp_nonconvex
from optax_adasgd.oracles import Variance
from tests.processes import ROOT

FALSE_ALARM = 1e-6
UNIT = {"learning_rate": 1, "gamma": 1, "delta": 0.01}


def constants(b, D1, d1, T, s0, s1):
    names = "smoothness initial_gap initial_distance steps sigma0 sigma1"
    return {**UNIT, **dict(zip(names.split(), (b, D1, d1, T, s0, s1), strict=True))}


REFERENCE = constants(1, 4.4, 4, 1000, 1, 0)
CANCER = constants(3.331, 0.5908, 2.421, 500, 24.19, 0)
DIABETES = constants(4.025, 0.2589, 0.8511, 1000, 11.65, 413)


def cancer(batch):
    return {**CANCER, "variance": Variance((24.19, 0), (5.478, 0), batch)}


def diabetes(batch):
    return {**DIABETES, "variance": Variance((8.235, 61.24), (2.1, 5.866), batch)}


def fields(bound):
    return np.array(dataclasses.astuple(bound))


@pytest.mark.parametrize(
    ("arguments", "wanted"),
    [
        (REFERENCE, [0.518, 10.45, 6.16, 17.68]),
        ({**REFERENCE, "sigma1": 0.5}, [0.784, 11.2, 11.0, 22.0]),
        ({**REFERENCE, "sigma1": 2}, [370, 208, 208, 125]),
        (CANCER, [360.9, 207.6, 207.6, 82.87]),
        (cancer(8), [15.96, 49.61, 49.61, 71.95]),
        (cancer(64), [2.841, 23.61, 23.61, 47.73]),
        (cancer(512), [0.8417, 14.31, 7.061, 17.37]),
        (diabetes(8), [7958, 1191, 1191, 133.2]),
        (diabetes(64), [136.1, 176.1, 176.1, 115.4]),
    ],
)
def test_sharp_reference_values(arguments, wanted):
    np.testing.assert_allclose(fields(sharp_convex(**arguments)), wanted, rtol=0.02)
    rest = {k: v for k, v in arguments.items() if k != "initial_distance"}
    np.testing.assert_allclose(fields(sharp_nonconvex(**rest)), wanted[:2], rtol=0.02)


def test_sub_gaussian_noise_is_lemma_6():
    factor = np.sqrt(1 + np.log(2 * 1000 / 0.001))
    got = sharp_convex(**{**REFERENCE, "sigma1": 0.1}, noise="sub_gaussian")
    inflated = {**REFERENCE, "sigma0": factor, "sigma1": 0.1 * factor, "delta": 0.009}
    np.testing.assert_allclose(fields(got), fields(sharp_convex(**inflated)))


def test_horizons_may_be_an_array_and_give_the_rates():
    steps = [[1e10, 1e12]]
    noisy = sharp_convex(**{**REFERENCE, "steps": steps})
    assert noisy.max_gap.shape == (1, 2)
    assert noisy.max_gap[0, 1] == sharp_convex(**{**REFERENCE, "steps": 1e12}).max_gap
    quiet = sharp_convex(**{**REFERENCE, "steps": steps, "sigma0": 0, "sigma1": 0.5})
    for name in ("mean_sq_grad_norm", "averaged_gap"):
        assert 7 < np.divide(*getattr(noisy, name)[0]) < 10
        assert np.divide(*getattr(quiet, name)[0]) == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize("variance", [None, Variance((2, 3), (1, 1), 8)])
def test_extreme_constants_give_finite_and_ordered_bounds(variance):
    for b, s0, s1, gamma in itertools.product(
        [0, 1], [0, 1e-9, 1], [0, 3], [1e-6, 1e6]
    ):
        arguments = {**constants(b, 0.5, 1, [1, 1e12], s0, s1), "gamma": gamma}
        usual, sure = (
            fields(sharp_convex(**{**arguments, "delta": delta}, variance=variance))
            for delta in (0.01, 1e-15)
        )
        assert np.isfinite(sure).all()
        assert (usual >= 0).all()
        assert (sure >= usual * 0.999).all()
        # The start itself is among the iterates.
        assert (usual[:, 0] >= np.array([b, b / 2, b / 2, 1]) * (1 - 1e-12)).all()


def test_a_start_at_a_noiseless_minimum_stays_and_an_overflow_is_infinite():
    assert not fields(sharp_convex(**constants(1, 0, 0, 100, 0, 1))).any()
    huge = sharp_convex(**constants(1e300, 1e300, 1, 1e12, 1e300, 1e300))
    assert fields(huge).tolist() == [np.inf] * 3 + [1 + 1e12]


@pytest.mark.parametrize("m", [1e-9, 0.029, 0.031, 1, 1e4])
def test_the_penalty_integral_is_that_of_quadrature(m):
    def integrand(log_y):
        y = np.exp(log_y)
        return 2 * (m**2 / (np.hypot(y, m) + y)) ** 2 / np.hypot(y, m)

    wanted = integrate.quad(integrand, 0, 40, epsabs=0, limit=200)[0]
    assert 1 - 1e-7 < _certificate.penalty_integral(m, 1.0) / wanted < 1.001


def test_w_and_j_bound_their_integrals_closely():
    a = _certificate.Assumptions(1, 0.3, 0.5, 1, 1, 4.4, 1000, 0.005, 0.005)
    x = _certificate.certify(a)
    rho, rate, W, J, *_ = _distance.drift(a, x, 0.01)
    y = np.geomspace(1, x.Gamma, 200_000)
    M = np.minimum(rho * y, x.s_bar)
    z = rate * M * (1 / y - 1 / x.Gamma)
    K = (-z - np.log1p(-z)) / M**2
    assert M[0] < M[-1]
    assert 1 <= W / (M[0] ** 2 * K[0] + np.trapezoid(K, y**2 + M**2)) < 1.01
    assert np.trapezoid(M / y**2, y) == pytest.approx(J)


HOSTILE = runpy.run_path(str(ROOT / "experiments" / "hostile.py"))


@pytest.mark.parametrize("delta", [0.3, 0.5])
def test_hostile_problems_break_no_bound_and_come_near_them(delta):
    problems = HOSTILE["instances"](1, 0.5, 1, widths=[0.3, 30], rares=[0.02, 0.2, 0.5])
    settings = list(
        itertools.product([1e-3, 1, 30], [0.3, 30], [(1, 0), (0.1, 0.5), (1, 2)])
    )
    runs, closest = 400, np.zeros(4)
    allowed = stats.binom.isf(FALSE_ALARM / (4 * 72 * len(settings)), runs, delta)
    for gamma, rate, (s0, s1) in settings:
        chosen = {"gamma": gamma, "learning_rate": rate, "sigma0": s0, "sigma1": s1}
        measured = HOSTILE["run"](problems, **chosen, steps=60, runs=runs)
        known = {**constants(1, 0.5, 1, 60, s0, s1), **chosen, "delta": delta}
        # The variance of this noise is at most that of the even two-point law.
        variance = Variance(*[(s0, s1 * 2**0.5)] * 2)
        bound = sharp_convex(**known, variance=variance)
        for index, (name, values) in enumerate(measured.items()):
            assert (values > getattr(bound, name)).sum(1).max() <= allowed, (
                name,
                chosen,
            )
            ratio = np.quantile(values, 1 - delta, axis=1).max() / getattr(bound, name)
            closest[index] = max(closest[index], ratio)
    # So a bound three times as strong would have been refuted.
    assert (closest > 1 / 3).all()


@pytest.mark.parametrize("function", [sharp_nonconvex, sharp_convex])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("delta", 1),
        ("gamma", 0),
        ("sigma1", -1),
        ("smoothness", np.nan),
        ("steps", [10, 0.5]),
        ("learning_rate", lambda _: 1),
        ("noise", "light"),
        ("variance", (1, 2)),
    ],
)
def test_bad_input_is_named(function, name, value):
    arguments = {**REFERENCE, name: value}
    if function is sharp_nonconvex:
        del arguments["initial_distance"]
    with pytest.raises(ValueError, match=f"^{name} must"):
        function(**arguments)


@pytest.mark.parametrize(
    "arguments", [(1, (1, 0)), ((1, -1), (1, 0)), ((1, 0), (1, 0), 0)]
)
def test_a_bad_variance_is_named(arguments):
    with pytest.raises(ValueError, match=r"^(limit|batch_size) must"):
        oa.oracles.Variance(*arguments)

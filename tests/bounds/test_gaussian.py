"""Theorem G: its values, each step of its proof, and problems that try to break it."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import optax_adasgd as oa
from optax_adasgd.bounds import _gaussian, sharp_nonconvex, sharp_theorems
from optax_adasgd.bounds._fields import Constants
from tests.bounds.test_sharp import FALSE_ALARM, HOSTILE

REFERENCE = {
    **{"smoothness": 1, "sigma0": 1, "learning_rate": 1, "gamma": 1},
    **{"initial_gap": 4.4, "steps": 1000, "delta": 0.01},
    **{"noise": "sub_gaussian", "variance_proxy": 0.5, "dimension": 16},
}


@pytest.mark.parametrize(
    ("sigma1", "gradients", "gap"),
    [(0, 0.41, 8.3), (0.5, 0.48, 8.7), (1, 0.76, 10.5), (2, 10.2, 35)],
)
def test_gaussian_reference_values(sigma1, gradients, gap):
    bound = sharp_nonconvex(**REFERENCE, sigma1=sigma1)
    assert bound.mean_sq_grad_norm == pytest.approx(gradients, rel=0.02)
    assert bound.max_gap == pytest.approx(gap, rel=0.02)
    convex = oa.bounds.sharp_convex(**REFERENCE, sigma1=sigma1, initial_distance=4)
    assert convex.averaged_gap == convex.max_gap == bound.max_gap


@pytest.mark.parametrize("changes", [{"gamma": 1e-6}, {"sigma1": 3}])
def test_theorem_a_stands_where_theorem_g_is_useless(changes):
    arguments = {**REFERENCE, "sigma1": 0.1, **changes}
    found = sharp_theorems(**arguments)
    assert sharp_nonconvex(**arguments) == found["A"]
    assert found["G"].max_gap > 10 * found["A"].max_gap


def test_the_level_that_is_returned_meets_the_statement_as_it_is_written():
    generator, certified = np.random.default_rng(0), 0
    for _ in range(200):
        b, nu0, nu1, eta, gamma, D = 10 ** generator.uniform(-2, 1, 6)
        d, T = generator.integers(1, [100, 10_000])
        c = Constants(b, 0, 0, eta, gamma, D, T, 0.05, None)
        noise = _gaussian.Directional(nu0, nu1, d)
        with np.errstate(all="ignore"):
            gradients, F = _gaussian.theorem_g(c, T, noise)
        L = np.log(3 / 0.05)
        assert np.isfinite(F) == (eta * L * b * nu1**2 < gamma)
        if np.isfinite(F):
            certified += 1
            epsilon, kappa, *_ = _gaussian.level(c, T, noise, F)
            Gamma, Theta = by_the_statement(c, noise, L, F, epsilon, kappa)
            nu2 = nu0**2 + 2 * b * nu1**2 * F
            needed = D + b * eta**2 * np.log(Gamma / gamma) + eta * L * nu2 / 2 / gamma
            assert needed <= F * (1 + 1e-9) <= 1.01 * needed
            assert 1 - 1e-9 <= gradients / min(Theta / T, 2 * b * F) < 1.01
    assert 50 < certified < 200


def by_the_statement(c, noise, L, F, epsilon, kappa):
    nu0, nu1, d = noise
    nu2 = nu0**2 + 2 * c.b * nu1**2 * F

    def Theta(y):
        drift = c.gamma * c.D1 / c.eta + (F / c.eta + c.b * c.eta) * (y - c.gamma)
        return (drift + L * nu2 / (2 * epsilon)) / (1 - epsilon)

    def room(y):
        V = d * (nu0**2 * c.T + nu1**2 * Theta(y)) / (1 - kappa) + 2 * L * nu2 / kappa
        return c.gamma**2 + (np.sqrt(Theta(y)) + np.sqrt(V)) ** 2 - y**2

    Gamma = optimize.brentq(room, c.gamma, 1e15, rtol=1e-14, maxiter=1000)
    return Gamma, Theta(Gamma)


def test_extreme_constants_give_no_nan_and_nothing_below_the_start():
    for b, s0, s1, gamma, gap in itertools.product(
        [0, 1], [0, 1e-9, 1, 1e200], [1e-9, 3], [1e-6, 1e6], [0, 0.5]
    ):
        changes = {"smoothness": b, "sigma0": s0, "gamma": gamma, "initial_gap": gap}
        found = sharp_theorems(**{**REFERENCE, **changes, "steps": 1}, sigma1=s1)["G"]
        assert found.max_gap >= gap
        assert found.mean_sq_grad_norm >= 2 * b * gap * (1 - 1e-12)


# A step of the proof returns its left side less its right, with the proof's terms
# scaled by `slack`. At 1 that is never positive; at a smaller slack it is somewhere.
def scale(generator, *shape):
    return 10 ** generator.uniform(-2, 2, (*shape, 20_000))


def drift_supermartingale(generator, slack):
    """G1 and G2, for random signs in three dimensions."""
    h, (rate, nu) = scale(generator, 3), scale(generator, 2)
    x = rate * nu * h
    return (np.logaddexp(x, -x) - np.log(2)).sum(0) - slack * (x**2).sum(0) / 2


def squares_supermartingale(generator, slack):
    """G3, for normal noise, whose squared norm has a chi-squared distribution."""
    kappa, share = generator.uniform(0.001, 0.999, (2, 20_000))
    alpha_v2 = kappa * share
    return -np.log1p(-alpha_v2) / 2 - slack * alpha_v2 / (2 * (1 - kappa))


def a_path(generator):
    """Five steps of AdaSGD on w^2 / 2, with any noise."""
    eta, gamma, w = scale(generator, 3)
    noises = scale(generator, 5) * generator.choice([-1, 0, 1], (5, 20_000))
    G, steps = gamma, []
    for noise in noises:
        h, g = w, w + noise
        G = np.hypot(G, g)
        w = w - eta * g / G
        steps.append((h, noise, g, G))
    return eta, gamma, w, *np.moveaxis(steps, 1, 0)


def sum_by_parts(generator, slack):
    eta, gamma, _, h, _, g, G = a_path(generator)
    D, F = h[0] ** 2 / 2, (h**2).max(0) / 2
    bound = gamma * D / eta + (F / eta + eta) * (G[-1] - gamma)
    return (h * g).sum(0) / bound - slack * (1 + 1e-6)


def triangle(generator, slack):
    _, gamma, _, h, noise, _, G = a_path(generator)
    both = np.linalg.norm(h, axis=0) + np.linalg.norm(noise, axis=0)
    return G[-1] / np.hypot(gamma, slack * both) - 1


def next_gap(generator, slack):
    eta, gamma, w, h, _, g, G = a_path(generator)
    most = np.maximum(np.cumsum(-h * g, axis=0).max(0), 0)
    rise = eta**2 * np.log(G[-1] / gamma) + eta * most / gamma
    return w**2 / (h[0] ** 2 + 2 * slack * rise) - 1 - 1e-7


@pytest.mark.parametrize(
    "excess",
    [drift_supermartingale, squares_supermartingale, sum_by_parts, triangle, next_gap],
)
def test_each_step_of_theorem_g_holds_and_a_stronger_form_fails(excess):
    assert excess(np.random.default_rng(0), 1.0).max() <= 1e-9
    assert excess(np.random.default_rng(0), 0.9).max() > 1e-6


@pytest.mark.parametrize("delta", [0.3, 0.5])
@pytest.mark.parametrize(("law", "proxy"), [("gaussian", 0.5), ("signs", 1)])
def test_hostile_problems_do_not_break_theorem_g_and_come_near_it(delta, law, proxy):
    problems = HOSTILE["instances"](1, 0.5, 1, widths=[0.3, 30], rares=[0.5])
    settings = list(
        itertools.product([1, 30], [0.1, 3], [(10, 0), (1, 0), (0.1, 0.5)], [1, 4])
    )
    runs, closest = 200, {}
    allowed = stats.binom.isf(FALSE_ALARM / (2 * 24 * len(settings)), runs, delta)
    for gamma, rate, (s0, s1), d in settings:
        chosen = {"gamma": gamma, "learning_rate": rate, "sigma0": s0, "sigma1": s1}
        chosen |= {"steps": 40, "dimension": d}
        measured = HOSTILE["run_isotropic"](problems, law, **chosen, runs=runs)
        known = {**REFERENCE, **chosen, "initial_gap": 0.5, "delta": delta}
        bound = sharp_theorems(**{**known, "variance_proxy": proxy})["G"]
        for name, limit in vars(bound).items():
            assert (measured[name] > limit).sum(1).max() <= allowed, (name, chosen)
            ratio = np.quantile(measured[name], 1 - delta, axis=1).max() / limit
            # Only a gap that has risen above its start counts as near.
            if name != "max_gap" or limit > 2:
                closest[name] = max(closest.get(name, 0), ratio)
    # So a bound five times as strong would have been refuted.
    assert min(closest.values()) > 1 / 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dimension": None}, "variance_proxy needs dimension"),
        ({"dimension": 0}, "dimension must"),
        ({"variance_proxy": -1}, "variance_proxy must"),
    ],
)
def test_bad_constants_of_theorem_g_are_named(changes, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        sharp_nonconvex(**{**REFERENCE, **changes}, sigma1=0)

import decimal

import numpy as np
import optax
import pytest

from optax_adasgd import bounds

NAMES = ("smoothness", "sigma0", "sigma1", "learning_rate", "gamma", "initial_gap")
NAMES += ("initial_distance", "steps", "delta", "alpha")
A = dict(zip(NAMES, (1, 1, 0, 1, 1, 0.5, 1, 1000, 0.05, 1), strict=True))
B = dict(zip(NAMES, (4, 0.3, 2, 0.5, 0.1, 7, 3, 100_000, 0.001, 0.7), strict=True))


def theorem(number, setting, **changes):
    s = {**setting, **changes}
    if number == 5:
        unused = ("learning_rate", "gamma", "initial_distance")
        return bounds.tuned_sgd(**{k: v for k, v in s.items() if k not in unused})
    del s["alpha"]
    s["noise"] = "bounded" if number <= 2 else "sub_gaussian"
    if number in (2, 4):
        return bounds.convex(**s)
    del s["initial_distance"]
    return bounds.nonconvex(**s)


@pytest.mark.parametrize(
    ("number", "field", "a", "b"),
    [
        (1, "max_gap", 213.1047943, 289141.937),
        (1, "mean_sq_grad_norm", 768.2793591, 267540232.2),
        (2, "max_distance", 1286.04744, 2.625055499e11),
        (2, "averaged_gap", 2.188373331e10, 3.03902262e43),
        (3, "max_gap", 1961.320672, 67231861.42),
        (3, "mean_sq_grad_norm", 65332.59166, 2.210037406e15),
        (4, "max_distance", 40315.02608, 1.201497529e16),
        (4, "averaged_gap", 2.113283685e16, 2.059271746e64),
        (5, "step_size", 0.0316227766, 0.0005615368008),
        (5, "max_gap", 4.45031974, 17.92418085),
        (5, "mean_sq_grad_norm", 0.2358481007, 1.157039384),
    ],
)
def test_reference_values(number, field, a, b):
    got = [getattr(theorem(number, setting), field) for setting in (A, B)]
    np.testing.assert_allclose(got, [a, b], rtol=1e-8)
    assert theorem(number, A).theorem == number


@pytest.mark.parametrize("gamma", [0.1, 1e25, 1e-200])
def test_theorem_1_at_extremes_against_decimal_arithmetic(gamma):
    got = theorem(1, B, steps=10**12, delta=1e-15, gamma=gamma)
    with decimal.localcontext(prec=60):
        b, s0, s1, eta, g, gap, t, p = map(
            decimal.Decimal, (4, 0.3, 2, 0.5, gamma, 7, 10**12, 1e-15 / 3)
        )
        ln2 = decimal.Decimal(2).ln()
        c1 = (
            1
            + (2 * s0**2 * t + 8 * (1 + s1**2) * (eta**2 * b**2 * t**3 + b * gap * t))
            / g**2
        ).ln() / ln2
        big = (t / p).ln() / ln2
        f = (
            2 * gap
            + (3 * big + 4 * c1) * eta * s0
            + eta**2 * b * ((9 * big**2 + 16 * c1**2) * s1**2 + c1)
        )
    np.testing.assert_allclose([got.C1, got.F], [float(c1), float(f)], rtol=1e-12)


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5])
def test_an_array_of_horizons_gives_each_scalar_bound(number):
    steps = np.array([[1, 10**6], [10**9, 10**12]])
    together = theorem(number, B, steps=steps, delta=1e-15)
    for index in np.ndindex(2, 2):
        alone = theorem(number, B, steps=int(steps[index]), delta=1e-15)
        for name in vars(alone).keys() - {"theorem"}:
            assert np.isfinite(getattr(alone, name))
            assert getattr(together, name)[index] == pytest.approx(
                getattr(alone, name), rel=1e-13
            )


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5])
def test_the_parts_add_up_and_sigma0_drives_the_slow_one(number):
    name = "averaged_gap" if number in (2, 4) else "mean_sq_grad_norm"
    noisy, quiet = theorem(number, B), theorem(number, B, sigma0=0)
    assert noisy.slow_part > 0
    assert noisy.fast_part + noisy.slow_part == getattr(noisy, name)
    assert (quiet.slow_part, getattr(quiet, name)) == (0, quiet.fast_part)
    assert np.isfinite(quiet.fast_part)


def test_intermediate_constants_of_theorem_2():
    got = theorem(2, A)
    assert pytest.approx(np.log2(1 + 2000 + 8 * (1e9 + 500))) == got.C1
    assert pytest.approx(2 * np.log2(501) + 7 * np.log2(80_000)) == got.C
    assert pytest.approx(1 + 3 * np.log2(80_000) + 5 * got.C1) == got.F
    assert got.max_distance == got.D
    assert got.pathwise_distance == pytest.approx(1 + np.sqrt(1000 * got.C1))


def test_overflow_is_inf_and_never_nan():
    got = theorem(2, B, gamma=1e-200, sigma0=0)
    assert got.averaged_gap == got.max_distance == np.inf


def test_the_lower_bound_keeps_its_probability_at_long_horizons():
    got = bounds.lower_bound(sigma=1, gamma=1, steps=10**12).probability
    assert got == pytest.approx(np.exp(-1), rel=1e-11)


@pytest.mark.parametrize(
    ("number", "name", "value"),
    [
        *((n, "delta", value) for n in (1, 2, 5) for value in (0, 1, np.nan)),
        *((2, name, value) for name in NAMES[:8] for value in (-1, np.inf)),
        (1, "learning_rate", optax.constant_schedule(1.0)),
        (1, "gamma", 0),
        (1, "steps", [10, 2.5]),
        (5, "alpha", 0),
    ],
)
def test_bad_input_is_named(number, name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        theorem(number, A, **{name: value})

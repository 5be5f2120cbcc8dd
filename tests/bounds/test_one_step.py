"""Tests each one-step inequality of docs/proofs.md on random inputs.

Each function returns an inequality's left side minus its right side, with a term of the
proof scaled by `slack`. At a slack of 1, this excess must never be positive. At the
smaller slack listed with the test, the inequality is too strong, and some input must
break it. The functions named lemma_3 to lemma_5 test Lemmas S3 to S5.
"""

import numpy as np
import pytest

from optax_adasgd.bounds import _certificate, _distance

COUNT = 200_000


class Inputs:
    """Random single steps in the plane. The noise has two values, one of norm s."""

    def __init__(self):
        self.generator = np.random.default_rng(0)
        self.A, self.s, size = self.scale(), self.scale(), self.scale()
        self.h, self.size = size * self.direction(), size
        rare = np.minimum(self.scale(1e-3, 2), 0.5)
        self.chances = np.stack([rare, 1 - rare])
        way = self.direction()
        self.xi = self.s * np.stack([way, -way * rare / (1 - rare)])
        self.g = self.h + self.xi
        self.G = np.hypot(self.A, abs(self.g))
        self.r = abs(self.g) / self.G
        self.rms = self.s * np.sqrt(rare / (1 - rare))

    def scale(self, low=0.01, high=100):
        return np.exp(self.generator.uniform(np.log(low), np.log(high), COUNT))

    def share(self):
        return self.generator.uniform(0.01, 0.99, COUNT)

    def direction(self):
        """Unit vectors as complex numbers; half of them lie on the axis."""
        turn = self.generator.uniform(0, 2, COUNT)
        return np.exp(1j * np.pi * np.where(self.share() < 0.5, turn, turn.round()))

    def mean(self, values):
        return (self.chances * values).sum(0)


def dot(a, b):
    return (a * b.conj()).real


def phi(y, m):
    return (m**2 / (np.hypot(y, m) + y)) ** 2 / np.hypot(y, m)


def descent(x, slack):
    """Inequality (1), on |w|^2 / 2 with eta = 1."""
    after = abs(x.h - x.g / x.G) ** 2 / 2
    return (after - x.size**2 / 2 + dot(x.h, x.g) / x.G - slack * x.r**2 / 2) / (
        1 + after
    )


def root_of_the_gap(x, slack):
    """Inequality (2)."""
    return (abs(x.h - x.g / x.G) - x.size - slack * x.r) / 2**0.5


def squares_against_the_integral(x, slack):
    """Inequality (3), for the phi of Lemma S3, whose integral is I(m)."""
    m = x.A * x.scale(0.1, 10)
    tail = [_certificate.penalty_integral(m, y) for y in (x.A, x.G)]
    wide = (x.r > 0.1) & (m / x.G > 0.03)
    return np.where(wide, x.r**2 * phi(x.G, m) - slack * (tail[0] - tail[1]), 0)


def squares_against_the_rise(x, slack):
    """The bound |g|^2 / G <= 2 (G - A) in the proof of (4)."""
    return (x.G + x.A) / (2 * x.G) - slack


def lemma_3_terms(x, slack):
    k, kappa = x.share(), x.share()
    sigma, m = x.s / k, (x.size + x.s) / k
    X = -dot(x.h, x.g) / (k * x.G) - slack * x.r**2 * phi(x.G, m) / (4 * kappa)
    return X, k, kappa, sigma, m


def lemma_3_pathwise(x, slack):
    """Inequality (7)."""
    X, k, kappa, _, m = lemma_3_terms(x, slack)
    right = -(dot(x.h, x.xi) + (1 - kappa) * x.size**2) / (k * np.hypot(x.A, k * m))
    return np.where(x.size < x.s, X - right, X)


def lemma_3(x, slack):
    X, _, kappa, sigma, m = lemma_3_terms(x, 1)
    rate = 2 * (1 - kappa) * np.hypot(x.A, m) / sigma**2 / slack
    return x.mean(np.exp(np.minimum(rate * X, 9))) - 1


def lemma_4(x, slack):
    s0, s1, gamma = 0.3, 0.5, 0.7
    s, A = np.hypot(s0, s1 * x.size), np.maximum(gamma, x.A)
    B = np.hypot(A, np.maximum(x.size - s, 0))
    return s / B - slack * _distance.noise_ratio(s0, s1, gamma, s_bar=np.inf)


def lemma_5_terms(x):
    p = x.direction() * np.minimum(2 * x.share(), 1)
    p = np.where(dot(p, x.h) < 0, -p, p)
    Gamma = x.G.max(0) * x.scale(1, 100)
    B = np.hypot(x.A, np.maximum(x.size - x.s, 0))
    M = x.s * x.A / B
    rate = x.share() * x.A / M
    tau = np.minimum(dot(p, x.g), x.s) * (1 / B - 1 / Gamma)
    return p, Gamma, M, rate, tau


def lemma_5_mean(x, slack):
    p = lemma_5_terms(x)[0]
    return -x.mean(np.minimum(dot(p, x.g), slack * x.s))


def lemma_5(x, slack):
    """Inequality (9)."""
    p, Gamma, M, rate, tau = lemma_5_terms(x)
    K = _distance.curvature(rate, M, 1 / x.A - 1 / Gamma)
    left = -dot(p, x.g) * (1 / x.G - 1 / Gamma) - np.log1p(-rate * tau) / rate
    e = np.minimum(abs(x.g), M)
    return left - slack * (K * e**2 / rate + M * (1 / x.A - 1 / x.G))


def distance_step(x, slack):
    """Inequality (8), with eta = 1."""
    point, Gamma = x.h * x.scale(), x.G.max(0) * x.scale(1, 100)
    room = x.scale(1, 100)
    before = np.sqrt(abs(point) ** 2 + room)
    after = np.sqrt(
        abs(point - x.g / x.G) ** 2
        + room
        - slack * x.r**2
        + 2 * dot(point, x.h) / Gamma
    )
    step = dot(point, x.h / Gamma - x.g / x.G) / before
    return (after - before - step) / after


def lemma_3v(x, slack):
    rate = _certificate.step_rate(np.minimum(x.size, x.s), x.rms) / slack
    c = x.rms / (2 * np.hypot(x.A, x.rms))
    return (
        x.mean(np.exp(np.minimum(-rate * dot(x.h, x.g) / x.G, 9)) * (1 - c * x.r**2))
        - 1
    )


def penalties_telescope(x, slack):
    """Inequality (V5)."""
    v = x.scale()
    c = v / (2 * np.hypot(x.A, v))
    return -np.log1p(-c * x.r**2) - slack * (np.arcsinh(v / x.A) - np.arcsinh(v / x.G))


def bernstein(x, slack):
    """Bernstein's inequality (MGF), whose alpha and mu are `tau` and `nu` here."""
    tau = x.scale()
    nu, X = 1 / (tau + x.s / 3), abs(x.xi) * [[1], [-1]]
    return np.log(x.mean(np.exp(nu * X))) - slack * nu * x.rms**2 / (2 * tau)


@pytest.mark.parametrize(
    ("excess", "too_strong"),
    [
        (descent, 0.99),
        (root_of_the_gap, 0.99),
        (squares_against_the_integral, 0.95),
        (squares_against_the_rise, 0.99),
        (lemma_3_pathwise, 0.2),
        (lemma_3, 0.8),
        (lemma_4, 0.8),
        (lemma_5_mean, 0.9),
        (lemma_5, 0.9),
        (distance_step, 0.99),
        (lemma_3v, 0.15),
        (penalties_telescope, 0.99),
        (bernstein, 0.99),
    ],
)
def test_one_step_holds_and_a_stronger_form_fails(excess, too_strong):
    assert excess(Inputs(), 1.0).max() <= 1e-9
    assert excess(Inputs(), too_strong).max() > 1e-6

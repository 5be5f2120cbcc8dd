"""Theorems A and AV: a level F that the gap stays below, and what follows from it.

docs/proofs.md defines the symbols, and its last table gives their names in this code.
Logarithms are natural. Each formula takes an array of trial levels, so a search needs
only a few calls. The search can cost tightness but not correctness, because the level
that it returns has met one of the conditions (a), (b), (c) and (v).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optax_adasgd.oracles import Variance

_CELLS = 32


@dataclasses.dataclass(frozen=True)
class Assumptions:
    """The constants of one theorem at one horizon.

    Attributes:
        b: The smoothness, beta in the proofs.
        s0: sigma0 in the noise bound of Part 1, |xi|^2 <= s0^2 + s1^2 |gradient|^2.
        s1: sigma1 in that bound.
        eta: The learning rate.
        gamma: The initial accumulated norm, G_0.
        D1: A bound on the initial gap, Delta_1 in the proofs.
        T: The horizon.
        delta1: The failure probability of the event E1.
        delta2: The failure probability of the event E2.
        variance: The noise bounds of Part 2. If given, they replace s0 and s1.
        delta0: The failure probability that Lemma S6V adds for minibatches.
    """

    b: float
    s0: float
    s1: float
    eta: float
    gamma: float
    D1: float
    T: float
    delta1: float
    delta2: float
    variance: Variance | None = None
    delta0: float = 0.0

    def s(self, y: Any) -> Any:
        """Returns the bound on the noise's norm where the gap is at most y."""
        if self.variance is None:
            return np.hypot(self.s0, self.s1 * np.sqrt(2 * self.b * y))
        a0, a1 = self.variance.limit
        n = self.variance.batch_size
        s = a0 + a1 * np.sqrt(y)
        if n == 1:
            return s
        L0 = np.log(2 * self.T) - np.log(self.delta0)
        return np.minimum(s, beta(self.v(y) ** 2, s / n, L0))  # Lemma S6V

    def v(self, y: Any) -> Any:
        """Returns Part 2's bound on the noise's root mean square at gaps up to y."""
        assert self.variance is not None
        v0, v1 = self.variance.rms
        n = self.variance.batch_size
        return (v0 + v1 * np.sqrt(y)) / np.sqrt(n)


class Level(NamedTuple):
    """A trial level F, and what Lemma S2 or S2V gives while no gap is above it.

    `Gamma` bounds G_t, `S_bar` the sum of the squared true gradients, `Lambda` the sum
    of the squared steps, and `ell` the length of the path, with steps in units of eta.
    `rise` is Gamma - gamma, stored separately because it may be far smaller than both.
    `slack` is the constant term of the event E2: c / epsilon in Part 1, C in Part 2.
    """

    F: Any
    s_bar: Any
    epsilon: Any
    slack: Any
    rise: Any
    Gamma: Any
    S_bar: Any
    Lambda: Any
    Y: Any
    ell: Any


def beta(Q: Any, R: Any, L: Any) -> Any:
    """Returns Bern(Q, R, L), Bernstein's bound on a sum of martingale differences.

    The variances sum to Q, no term is above R, and the bound fails with probability at
    most exp(-L). This function is unrelated to the smoothness, which is `b` here.
    """
    return np.sqrt(2 * L * Q) + L * R / 3


def larger_root(p: Any, q: Any) -> Any:
    """Returns the larger root of x^2 = p x + q, for q >= 0, with no cancellation."""
    root = np.hypot(p, 2 * np.sqrt(q))
    return np.where(p >= 0, (p + root) / 2, 2 * q / (root - p))


def level(a: Assumptions, F: Any) -> Level:
    """Computes the constants of Theorem A or AV at the trial levels F."""
    b = a.b
    eta = a.eta
    gamma = a.gamma
    T = a.T
    h_bar = np.sqrt(2 * b * F)
    s_bar = a.s(F)
    # Both parts have slack = c / epsilon + fixed, and y^2 = gamma^2 + V + k Theta(y).
    if a.variance is None:
        L2 = np.log(2 / a.delta2)
        c = L2 * s_bar**2 / 2
        fixed = 0.0
        V = a.s0**2 * T
        k = 1 + a.s1**2
        most_squares = T * (h_bar + s_bar) ** 2
    else:
        L2 = np.log(3 / a.delta2)
        v_bar = a.v(F)
        c = L2 * v_bar**2 / 2
        fixed = L2 * h_bar * s_bar / 3
        spread = beta(T * s_bar**2 * v_bar**2, s_bar**2, L2)
        V = np.minimum(T * s_bar**2, T * v_bar**2 + spread)
        k = 1.0
        most_squares = (h_bar * np.sqrt(T) + np.sqrt(V)) ** 2

    # Theta(gamma + x) = (start + slack + slope x) / (1 - epsilon)
    start = gamma * a.D1 / eta
    slope = F / eta + b * eta
    rise = most_rise = larger_root(-2 * gamma, most_squares)
    for _ in range(5):
        epsilon = np.where(
            c > 0, 1 / (1 + np.sqrt(1 + (start + fixed + slope * rise) / c)), 0
        )
        slack = np.where(c > 0, c / epsilon, 0) + fixed
        gain = k / (1 - epsilon)
        root = larger_root(gain * slope - 2 * gamma, V + gain * (start + slack))
        rise = np.fmin(root, most_rise)
    Theta = (start + slack + slope * rise) / (1 - epsilon)
    Lambda = 2 * np.log1p(rise / gamma)
    return Level(
        F=F,
        s_bar=s_bar,
        epsilon=epsilon,
        slack=slack,
        rise=rise,
        Gamma=gamma + rise,
        S_bar=np.fmin(Theta, T * h_bar**2),
        Lambda=Lambda,
        Y=a.D1 + b * eta**2 * Lambda / 2,
        ell=T * np.sqrt(-np.expm1(-Lambda / T)),
    )


def penalty_integral(m: Any, gamma: float) -> Any:
    """Returns I(m), the bound on the sum of the penalties of Lemma S3.

    For a small m, the two terms of I(m) would cancel in floating point, so the result
    is then its upper bound m^4 / (6 gamma^3).
    """
    x = m / gamma
    exact = 2 * m * np.arcsinh(x) - 4 * m * (m / (np.hypot(gamma, m) + gamma))
    return np.where(x < 0.03, m * x**3 / 6, exact)


class Deviation(NamedTuple):
    """The arguments of Dev(sigma, m), and its terms u_1 and u_2 as `u` and `v`."""

    sigma: Any
    m: Any
    u: Any
    v: Any


def _deviation(a: Assumptions, sigma: Any, m: Any) -> Deviation:
    L1 = -np.log(a.delta1)
    u = sigma * np.sqrt(L1 / (2 * np.hypot(a.gamma, m)))
    return Deviation(sigma, m, u, np.sqrt(penalty_integral(m, a.gamma)) / 2)


def deviation_a(a: Assumptions, x: Level) -> Deviation:
    """Returns the deviation that condition (a) must leave room for."""
    sigma = x.s_bar
    if a.s1 < 1:
        sigma = np.minimum(sigma, a.s0 / np.sqrt(1 - a.s1**2))
    return _deviation(a, sigma, sigma + np.minimum(sigma, np.sqrt(2 * a.b * x.F)))


def deviation_b(a: Assumptions, x: Level) -> Deviation:
    """Returns the deviation that condition (b) must leave room for. Needs s1 > 0."""
    return _deviation(a, x.s_bar, x.s_bar * (1 + min(1, 1 / a.s1)))


def meets_a(a: Assumptions, x: Level) -> Any:
    """Returns whether each trial level meets condition (a)."""
    _, _, u, v = deviation_a(a, x)
    return a.eta * (u + v) ** 2 <= x.F - x.Y


def meets_b(a: Assumptions, x: Level) -> Any:
    """Returns whether each trial level meets condition (b)."""
    if a.s1 == 0:
        return np.zeros(np.shape(x.F), bool)
    _, _, u, v = deviation_b(a, x)
    return a.eta * (u + v) ** 2 <= (x.F - x.Y) * 2 * x.s_bar / (x.s_bar + a.s(x.Y))


def _meets_c(a: Assumptions, x: Level) -> Any:
    reach = np.sqrt(a.b / 2) * a.eta * x.ell
    return np.sqrt(a.D1) + reach <= np.sqrt(x.F)


def step_rate(a: Any, v: Any) -> Any:
    """Returns Rate(a, v), the largest rate that Lemma S3V allows."""
    x = np.maximum(a / v, 2.2)
    return np.minimum(2 / 5, np.log1p(x * (x - np.sqrt(2))) / x) / v


def _meets_v(a: Assumptions, x: Level) -> Any:
    width = (x.F - x.Y) / _CELLS
    y = x.Y + np.multiply.outer(np.arange(1, _CELLS + 1), width)
    rates = step_rate(np.minimum(a.s(y), np.sqrt(2 * a.b * y)), a.v(y))
    room = np.minimum.accumulate(rates).sum(0) * width
    needed = a.eta * (-np.log(a.delta1) + np.arcsinh(a.v(x.F) / a.gamma))
    return (x.F > x.Y) & (room >= needed)


def _is_certified(a: Assumptions, F: Any) -> Any:
    x = level(a, F)
    conditions: list[Callable[[Assumptions, Level], Any]] = [_meets_c]
    conditions += [meets_a, meets_b] if a.variance is None else [_meets_v]
    # A comparison with NaN is false, and inf certifies nothing.
    return np.isfinite(x.Gamma) & np.any([meets(a, x) for meets in conditions], axis=0)


def lowest_level(least: float, is_certified: Callable[[Any], Any]) -> Any:
    """Returns the lowest certified level found at or above `least`, or None."""
    ladder = np.ldexp(1.0, np.arange(-1000, 1024, 2))
    trials = np.append(least, ladder[ladder > least])
    for _ in range(4):
        certified = is_certified(trials)
        if not certified.any():
            return None
        first = certified.argmax()
        F = trials[first]
        trials = np.linspace(trials[max(first - 1, 0)], F, 65)
    return F


@np.errstate(all="ignore")
def certify(a: Assumptions) -> Level:
    """Returns the lowest certified level found, or one whose fields are all inf."""
    F = lowest_level(a.D1, lambda F: _is_certified(a, F))
    if F is None:
        return Level(*[np.float64(np.inf)] * len(Level._fields))
    return Level(*(np.float64(value) for value in level(a, F)))

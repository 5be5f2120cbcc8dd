"""Theorem G: bounds for noise that is small along every single direction.

Part 3 of docs/proofs.md defines the symbols, and the page's last table gives their
names in this code. As in `_certificate`, each formula takes an array of trial levels F.
The theorem holds for any epsilon and kappa, so the iteration that chooses them can cost
tightness but not correctness.
"""

from typing import Any, NamedTuple

import numpy as np

from optax_adasgd.bounds._certificate import larger_root, lowest_level
from optax_adasgd.bounds._fields import Constants


class Directional(NamedTuple):
    """The noise of Theorem G: its variance proxy is nu0^2 + nu1^2 |gradient|^2."""

    nu0: float
    nu1: float
    dimension: int


class GaussianLevel(NamedTuple):
    """The bounds that hold while no gap is above a trial level F.

    Attributes:
        epsilon: The parameter of the event G2.
        kappa: The parameter of the event G3.
        Gamma: A bound on G_t.
        S_bar: A bound on the sum of the squared norms of the true gradients.
        next_gap: A bound on the next gap. F is certified if this is at most F.
    """

    epsilon: Any
    kappa: Any
    Gamma: Any
    S_bar: Any
    next_gap: Any


def _best_split(rest: Any, cost: Any) -> tuple[Any, Any]:
    """Returns the x that minimizes (rest + cost / x) / (1 - x), and cost / x."""
    x = np.where(cost > 0, 1 / (1 + np.sqrt(1 + rest / cost)), 0)
    return x, np.where(cost > 0, cost / x, 0)


def level(c: Constants, T: float, noise: Directional, F: Any) -> GaussianLevel:
    """Evaluates the definitions of Theorem G at trial levels F."""
    b = c.b
    eta = c.eta
    gamma = c.gamma
    nu0, nu1, d = noise
    L_nu2 = (np.log(3) - np.log(c.delta)) * (nu0**2 + 2 * b * nu1**2 * F)
    start = gamma * c.D1 / eta
    slope = F / eta + b * eta
    # `rise` is Gamma - gamma. Each round tunes the parameters to the previous rise.
    rise = np.sqrt(d * nu0**2 * T + L_nu2)
    for _ in range(8):
        epsilon, slack = _best_split(start + slope * rise, L_nu2 / 2)
        Theta0 = (start + slack) / (1 - epsilon)
        Theta1 = slope / (1 - epsilon)
        mean_squares = d * (nu0**2 * T + nu1**2 * (Theta0 + Theta1 * rise))
        kappa = np.where(L_nu2 > 0, 1 / (1 + np.sqrt(mean_squares / (2 * L_nu2))), 0)
        kappa = np.minimum(kappa, 0.99)
        V0 = d * (nu0**2 * T + nu1**2 * Theta0) / (1 - kappa)
        V0 += np.where(L_nu2 > 0, 2 * L_nu2 / kappa, 0)
        V1 = d * nu1**2 * Theta1 / (1 - kappa)
        # (sqrt(Theta) + sqrt(V))^2 <= (1 + tau) Theta + (1 + 1 / tau) V for any tau,
        # with equality at the tau below. The right side is affine in the rise.
        tau = np.sqrt((V0 + V1 * rise) / (Theta0 + Theta1 * rise))
        tau = np.clip(np.nan_to_num(tau, nan=1.0), 1e-9, 1e9)
        fixed, growing = (
            (1 + tau) * Theta + (1 + 1 / tau) * V
            for Theta, V in ((Theta0, V0), (Theta1, V1))
        )
        rise = larger_root(growing - 2 * gamma, fixed)
    next_gap = c.D1 + b * eta**2 * np.log1p(rise / gamma) + eta * L_nu2 / (2 * gamma)
    S_bar = np.fmin(Theta0 + Theta1 * rise, 2 * b * F * T)
    return GaussianLevel(epsilon, kappa, gamma + rise, S_bar, next_gap)


def theorem_g(c: Constants, T: float, noise: Directional) -> tuple[float, float]:
    """Returns the bounds on the gradients and on the gap; inf if no F is certified."""
    F = lowest_level(c.D1, lambda F: level(c, T, noise, F).next_gap <= F)
    if F is None:
        return np.inf, np.inf
    return level(c, T, noise, F).S_bar / T, F

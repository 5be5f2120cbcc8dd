"""Theorems B and BV: the distance from the minimizer, given a certified level.

docs/proofs.md defines the symbols, and its last table gives their names in this code.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from optax_adasgd.bounds._certificate import Assumptions, Level, beta

_CELLS = 1024


class Drift(NamedTuple):
    """The constants of Theorem B, which bound how far the noise moves the iterates.

    The bound on the distance is Z = sqrt(d1^2 + eta^2 Lambda) + eta * bracket. For
    Theorem BV, `V` holds T v_bar^2, the bound on the sum of the variances.
    """

    rho: Any
    rate: Any  # The theorem's lambda.
    W: Any
    J: Any
    V: Any
    bracket: Any


def noise_ratio(s0: float, s1: float, gamma: float, s_bar: float) -> float:
    """Returns the smallest rho, the bound on the relative noise, in Lemma S4."""
    if not 0 < s1 < 1:
        return s_bar / gamma
    # The best theta is the optimum of the maximum's second entry, or where both meet.
    theta = (1 - s1) / s1
    floor = (s0 / gamma) ** 2
    if floor > s1**2:
        theta = min(theta, s1**2 / (floor - s1**2))
    square = np.maximum(floor, s1**2 * (1 + 1 / theta)) / (1 - s1**2 * (1 + theta))
    return float(np.fmin(s_bar / gamma, np.sqrt(square)))


def curvature(rate: Any, M: Any, room: Any, xp: ModuleType = np) -> Any:
    """Returns K(y) from M(y) and room = 1 / y - 1 / Gamma. `xp` is NumPy or JAX."""
    x = rate * M * room
    # psi(x) / x^2. Near zero, where psi cancels, this bounds its series from above.
    ratio = xp.where(x < 1e-3, 1 / 2 + x / (3 * (1 - x)), (-x - xp.log1p(-x)) / x**2)
    return (rate * room) ** 2 * ratio


def _left_sum(a: Assumptions, x: Level, rho: float, rates: Any) -> Any:
    """Bounds W from above by a left Riemann sum, for each lambda in `rates`."""
    above = a.gamma * np.expm1(np.linspace(0, x.Lambda / 2, _CELLS + 1))
    above[-1] = x.rise
    y = a.gamma + above
    M = np.minimum(rho * y, x.s_bar)
    K = curvature(rates[:, None], M[:-1], (x.rise - above[:-1]) / y[:-1] / x.Gamma)
    growth = np.diff(above) * (y[1:] + y[:-1]) + np.diff(M) * (M[1:] + M[:-1])
    return M[0] ** 2 * K[:, 0] + K @ growth


@np.errstate(all="ignore")
def drift(a: Assumptions, x: Level, delta3: float) -> Drift:
    """Returns the constants of Theorem B or BV for the best lambda found."""
    if x.s_bar == 0:
        return Drift(rho=0.0, rate=1.0, W=0.0, J=0.0, V=0.0, bracket=0.0)
    L3 = -np.log(delta3)
    if a.variance is None:
        rho = noise_ratio(a.s0, a.s1, a.gamma, x.s_bar)
        V = a.s0**2 * a.T + a.s1**2 * x.S_bar
        noise = np.sqrt(2 * L3 * V)
    else:
        rho = x.s_bar / a.gamma
        V = a.T * a.v(x.F) ** 2
        noise = beta(V, x.s_bar, L3)
    if not (np.isfinite(x.Gamma) and 0 < rho < np.inf):
        return Drift(*[np.inf] * len(Drift._fields))

    # M(y) is rho y up to gamma + bend, and s_bar from there on.
    bend = np.clip(x.s_bar / rho - a.gamma, 0, x.rise)
    J = rho * np.log1p(bend / a.gamma)
    J += x.s_bar * (x.rise - bend) / (a.gamma + bend) / x.Gamma

    most = min((1 - 1e-9) / rho, 1e15)
    rates = np.geomspace(1e-3 * min(most, 1), most, 24)
    for _ in range(2):
        W = _left_sum(a, x, rho, rates)
        best = np.nan_to_num((L3 + W) / rates, nan=np.inf).argmin()
        rate = rates[best]
        least = W[best]
        rates = np.geomspace(rates[max(best - 1, 0)], rates[min(best + 1, 23)], 24)
    return Drift(rho, rate, least, J, V, (L3 + least) / rate + J + noise / x.Gamma)

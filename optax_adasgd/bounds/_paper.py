"""The theorems of Attia and Koren (2023), with the constants of their proofs.

Everything is float64 NumPy. As in the paper, log is base 2 and ln is natural. `delta`
is always the total failure probability: each function divides it among the events
that its proof needs, and p is one event's share. In the formulas, b is the
smoothness, s0 and s1 the sigmas, eta the learning rate, D1 the initial gap, d1 the
initial distance, T the horizon, L = log(T / p) and l = log(1 / p).

`steps` may be an array of horizons; every field then has its shape. A bound too large
for float64 is inf.
"""

import dataclasses
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate
from optax_adasgd.bounds._fields import Bound, Constants, Values, constant
from optax_adasgd.optimizers import tuned_step_size
from optax_adasgd.oracles import NoiseKind


@dataclasses.dataclass(frozen=True)
class NonconvexBound(Bound):
    """Theorem 1 or 3.

    Attributes:
        theorem: 1 for bounded noise, 3 for sub-Gaussian noise.
        mean_sq_grad_norm: The bound on that metric, `fast_part + slow_part`.
        max_gap: The bound on that metric, which is F.
        fast_part: The terms in 1 / T.
        slow_part: The term in sigma0 / sqrt(T).
        C1: The bound of Lemma 6.
        F: The bound of Lemma 2.
    """

    theorem: int
    mean_sq_grad_norm: Values
    max_gap: Values
    fast_part: Values
    slow_part: Values
    C1: Values
    F: Values


@dataclasses.dataclass(frozen=True)
class ConvexBound(Bound):
    """Theorem 2 or 4.

    Attributes:
        theorem: 2 for bounded noise, 4 for sub-Gaussian noise.
        averaged_gap: The bound on that metric, `fast_part + slow_part`.
        max_distance: The bound on that metric, which is D.
        pathwise_distance: What bounds `max_distance` on every path, with no theorem:
            d1 + eta min(T, sqrt(T C1)), or d1 + eta T for sub-Gaussian noise.
        fast_part: The terms in 1 / T.
        slow_part: The term in sigma0 / sqrt(T).
        C1: The bound of Lemma 6.
        F: The bound of Lemma 2.
        C: The bound of Lemma 16, over eta^2.
        D: The bound of Lemma 13.
    """

    theorem: int
    averaged_gap: Values
    max_distance: Values
    pathwise_distance: Values
    fast_part: Values
    slow_part: Values
    C1: Values
    F: Values
    C: Values
    D: Values


@dataclasses.dataclass(frozen=True)
class TunedSGDBound(Bound):
    """Theorem 5. Each horizon has its own step size, and so its own run of SGD.

    Attributes:
        theorem: 5.
        mean_sq_grad_norm: The bound on that metric, `fast_part + slow_part`.
        max_gap: The bound on that metric, which is F.
        step_size: The step size that the theorem prescribes.
        fast_part: The terms in 1 / T.
        slow_part: The term in sigma0 / sqrt(T).
        F: The bound of Lemma 10.
    """

    theorem: int
    mean_sq_grad_norm: Values
    max_gap: Values
    step_size: Values
    fast_part: Values
    slow_part: Values
    F: Values


@dataclasses.dataclass(frozen=True)
class LowerBound(Bound):
    """Appendix B.

    Attributes:
        max_distance: A distance that w_{T+1}, and so that metric, reaches at least.
        probability: A lower bound on the probability that it does.
        max_smoothness: The curvature of the instance must be below this.
    """

    max_distance: Values
    probability: Values
    max_smoothness: Values


@dataclasses.dataclass(frozen=True)
class Setting:
    """The symbols of Theorems 1 and 2, and the constants that both use."""

    b: np.float64
    s0: Values
    s1: Values
    eta: np.float64
    gamma: np.float64
    D1: Any
    T: NDArray[np.float64]
    p: float
    # The array library. With jax.numpy, D1 and d1 may be traced.
    xp: ModuleType = np

    @classmethod
    def of(cls, c: Constants, events: int) -> "Setting":
        """Divides delta among `events`, and one more for sub-Gaussian noise."""
        b, s0, s1, eta, gamma, D1, T, delta, noise = c
        if noise != "sub_gaussian":
            return cls(b, s0, s1, eta, gamma, D1, T, delta / events)
        p = delta / (events + 1)
        inflation = 3 * np.sqrt(np.log(4 * T) - np.log(p))
        return cls(b, s0 * inflation, s1 * inflation, eta, gamma, D1, T, p)

    @property
    def log_t_over_p(self) -> Any:
        return np.log2(self.T) - np.log2(self.p)

    @property
    def c1(self) -> Any:
        """C1 of Lemma 6."""
        b, s0, s1, eta, T = self.b, self.s0, self.s1, self.eta, self.T
        drift = eta**2 * b**2 * T**3 + b * self.D1 * T
        return self._log_one_plus(2 * s0**2 * T + 8 * (1 + s1**2) * drift)

    @property
    def f(self) -> Any:
        """F of Lemma 2: no gap is larger, except with probability p."""
        b, eta, C1, L = self.b, self.eta, self.c1, self.log_t_over_p
        return (
            2 * self.D1
            + (3 * L + 4 * C1) * eta * self.s0
            + (9 * L**2 + 16 * C1**2) * eta**2 * b * self.s1**2
            + eta**2 * b * C1
        )

    @property
    def sigma_sq(self) -> Any:
        """The squared noise bound wherever the gap is at most F."""
        return self.s0**2 + 2 * self.b * self.s1**2 * self.f

    @property
    def c(self) -> Any:
        """C of Lemma 16."""
        spread = self._log_one_plus(self.sigma_sq * self.T / 2)
        return (
            2 * spread + 7 * self.sigma_sq * self.log_t_over_p / self.gamma / self.gamma
        )

    def d(self, d1: Any) -> Any:
        """D of Lemma 13: no iterate is farther out, except with probability 3p."""
        C = self.c
        theta = np.log2(60 * np.log2(6 * self.T) ** 2) - np.log2(self.p)
        jump = self.s0 / self.gamma + self.s1
        terms = (
            1 / 2 + 2 * self.c1 + 8 * C**2 + 512 * theta * C + 512 * (theta * jump) ** 2
        )
        return self.xp.sqrt(2 * d1**2 + self.eta**2 * terms)

    def _log_one_plus(self, x: Any) -> Any:
        """log(1 + x / gamma^2), accurate for tiny x and for tiny gamma."""
        return self.xp.logaddexp2(0, self.xp.log2(x) - 2 * np.log2(self.gamma))


@np.errstate(all="ignore")
def nonconvex(
    *,
    smoothness: float,
    sigma0: float,
    sigma1: float,
    learning_rate: float,
    gamma: float,
    initial_gap: float,
    steps: ArrayLike,
    delta: float,
    noise: NoiseKind = "bounded",
) -> NonconvexBound:
    """Theorem 1, or Theorem 3 for sub-Gaussian noise: AdaSGD on a smooth function.

    It assumes a b-smooth f with f(w_1) - f* <= D1, and unbiased gradients with
    |noise|^2 <= s0^2 + s1^2 |grad f|^2. With p = delta / 3, both bounds hold together
    with probability at least 1 - delta::

        C1 = log(1 + (2 s0^2 T + 8 (1 + s1^2) (eta^2 b^2 T^3 + b D1 T)) / gamma^2)
        F  = 2 D1 + (3 L + 4 C1) eta s0 + (9 L^2 + 16 C1^2) eta^2 b s1^2 + eta^2 b C1
        C2 = 2 F / eta + eta b,    sigma^2 = s0^2 + 2 b s1^2 F

        max_gap <= F
        mean_sq_grad_norm <= (2 gamma D1 / eta + 4 (1 + s1^2) C2^2 + 6 sigma^2 l) / T
                             + C2 s0 sqrt(8 / T)

    For `noise="sub_gaussian"`, p = delta / 4 and both sigmas are multiplied by
    3 sqrt(ln(4 T / p)).

    Raises:
        ValueError: If delta is outside (0, 1), a constant is negative or not finite,
            or the learning rate is a schedule.

    Examples:
        >>> import optax_adasgd as oa
        >>> bound = oa.bounds.nonconvex(
        ...     smoothness=1, sigma0=1, sigma1=0, learning_rate=1, gamma=1,
        ...     initial_gap=0.5, steps=1000, delta=0.05,
        ... )
        >>> print(f"{bound.max_gap:.1f} {bound.mean_sq_grad_norm:.1f}")
        213.1 768.3
    """
    c = Constants.checked(
        smoothness,
        sigma0,
        sigma1,
        learning_rate,
        gamma,
        initial_gap,
        steps,
        delta,
        noise,
    )
    s = Setting.of(c, events=3)
    F = s.f
    C2 = 2 * F / s.eta + s.eta * s.b
    fast = (
        2 * s.gamma * s.D1 / s.eta
        + 4 * (1 + s.s1**2) * C2**2
        + 6 * s.sigma_sq * -np.log2(s.p)
    ) / s.T
    slow = C2 * s.s0 * np.sqrt(8 / s.T)
    theorem = 1 if noise == "bounded" else 3
    return NonconvexBound(theorem, fast + slow, F, fast, slow, s.c1, F)


@np.errstate(all="ignore")
def convex(
    *,
    smoothness: float,
    sigma0: float,
    sigma1: float,
    learning_rate: float,
    gamma: float,
    initial_gap: float,
    initial_distance: float,
    steps: ArrayLike,
    delta: float,
    noise: NoiseKind = "bounded",
) -> ConvexBound:
    """Theorem 2, or Theorem 4 for sub-Gaussian noise: AdaSGD on a convex function.

    It assumes what `nonconvex` does, a convex f, and |w_1 - w*| <= d1. With
    p = delta / 4, and C1, F and sigma as in `nonconvex` at that p, both bounds hold
    together with probability at least 1 - delta::

        C = 2 log(1 + sigma^2 T / (2 gamma^2)) + 7 sigma^2 L / gamma^2
        theta = log(60 log(6 T)^2 / p)
        D^2 = 2 d1^2 + eta^2 (1/2 + 2 C1 + 8 C^2 + 512 theta C
                              + 512 theta^2 (s0 / gamma + s1)^2)
        K = D^2 / eta + eta

        max_distance <= D
        averaged_gap <= (8 b (1 + s1^2) K^2 + gamma d1^2 / eta + 12 b s1^2 D^2 l) / T
                        + (sqrt(8) K + 4 D sqrt(l)) s0 / sqrt(T)

    For `noise="sub_gaussian"`, p = delta / 5 and both sigmas are multiplied by
    3 sqrt(ln(4 T / p)).

    Raises:
        ValueError: As for `nonconvex`.

    Examples:
        >>> import optax_adasgd as oa
        >>> bound = oa.bounds.convex(
        ...     smoothness=1, sigma0=1, sigma1=0, learning_rate=1, gamma=1,
        ...     initial_gap=0.5, initial_distance=1, steps=1000, delta=0.05,
        ... )
        >>> print(f"{bound.max_distance:.0f} {bound.pathwise_distance:.0f}")
        1286 182
    """
    c = Constants.checked(
        smoothness,
        sigma0,
        sigma1,
        learning_rate,
        gamma,
        initial_gap,
        steps,
        delta,
        noise,
    )
    s = Setting.of(c, events=4)
    d1 = constant("initial_distance", initial_distance)
    D, log_one_over_p = s.d(d1), -np.log2(s.p)
    K = D**2 / s.eta + s.eta
    fast = (
        8 * s.b * (1 + s.s1**2) * K**2
        + s.gamma * d1**2 / s.eta
        + 12 * s.b * s.s1**2 * D**2 * log_one_over_p
    ) / s.T
    slow = (np.sqrt(8) * K + 4 * D * np.sqrt(log_one_over_p)) * s.s0 / np.sqrt(s.T)
    # No step is longer than eta. Lemma 6 improves on that, if the noise is bounded.
    travel = np.minimum(s.T, np.sqrt(s.T * s.c1)) if noise == "bounded" else s.T
    theorem = 2 if noise == "bounded" else 4
    return ConvexBound(
        theorem, fast + slow, D, d1 + s.eta * travel, fast, slow, s.c1, s.f, s.c, D
    )


@np.errstate(all="ignore")
def tuned_sgd(
    *,
    smoothness: float,
    sigma0: float,
    sigma1: float,
    initial_gap: float,
    steps: ArrayLike,
    delta: float,
    alpha: float,
) -> TunedSGDBound:
    """Theorem 5: SGD whose constant step size is tuned to known constants.

    It assumes what `nonconvex` does for bounded noise. With p = delta / 2 and any
    alpha > 0, both bounds hold together with probability at least 1 - delta::

        step = min(1 / (4 b (1 + s1^2 L)), alpha / (s0 sqrt(T)))

        max_gap <= F = 2 D1 + 2 b alpha^2 + 3 step s0^2 L
        mean_sq_grad_norm <= (8 b D1 (1 + 4 s1^2) L + 24 s1^2 b^2 alpha^2 l
                              + 15 s0^2 l) / T + 2 s0 (b alpha + D1 / alpha) / sqrt(T)

    Raises:
        ValueError: If delta is outside (0, 1), a constant is negative or not finite,
            or the smoothness or alpha is zero.

    Examples:
        >>> import optax_adasgd as oa
        >>> bound = oa.bounds.tuned_sgd(
        ...     smoothness=1, sigma0=1, sigma1=0, initial_gap=0.5, steps=[100, 10_000],
        ...     delta=0.05, alpha=1,
        ... )
        >>> print(bound.step_size)
        [0.1  0.01]
    """
    b = np.float64(_validate.positive("smoothness", smoothness))
    s0, s1 = constant("sigma0", sigma0), constant("sigma1", sigma1)
    D1, T = constant("initial_gap", initial_gap), _validate.horizons("steps", steps)
    delta = _validate.probability("delta", delta)
    a = np.float64(_validate.positive("alpha", alpha))

    log_one_over_p = -np.log2(delta / 2)
    L = np.log2(T) + log_one_over_p
    step = tuned_step_size(b, s0, s1, T, delta, a)
    F = 2 * D1 + 2 * b * a**2 + 3 * step * s0**2 * L
    fast = (
        8 * b * D1 * (1 + 4 * s1**2) * L
        + 24 * s1**2 * b**2 * a**2 * log_one_over_p
        + 15 * s0**2 * log_one_over_p
    ) / T
    slow = 2 * s0 * (b * a + D1 / a) / np.sqrt(T)
    return TunedSGDBound(5, fast + slow, F, step, fast, slow, F)


def lower_bound(*, sigma: float, gamma: float, steps: ArrayLike) -> LowerBound:
    """Appendix B: a small gamma lets AdaSGD walk away from the minimizer.

    It assumes f(w) = b w^2 / 2 with 0 < b < sigma / T^1.5, w_1 = 0, eta = 1 and the
    noise of `oracles.spike(sigma, T)`, for T >= 2. With probability (1 - 1 / T)^T,
    which lies in [1/4, 1/e), no spike comes, and then::

        w_{T+1} >= min(sigma / gamma, sqrt(T)) / sqrt(8)

    Examples:
        >>> import optax_adasgd as oa
        >>> bound = oa.bounds.lower_bound(sigma=1, gamma=1e-6, steps=800)
        >>> print(f"{bound.max_distance:.1f} {bound.probability:.3f}")
        10.0 0.368
    """
    sigma = _validate.positive("sigma", sigma)
    gamma = _validate.positive("gamma", gamma)
    T = _validate.horizons("steps", steps, least=2)
    distance = np.minimum(sigma / gamma, np.sqrt(T)) / np.sqrt(8)
    return LowerBound(distance, np.exp(T * np.log1p(-1 / T)), sigma / T**1.5)

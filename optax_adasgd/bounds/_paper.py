"""The theorems of Attia and Koren (2023), with the constants of their proofs.

docs/theory.md explains the formulas and typesets them. As in the paper, log has base 2
and ln is the natural logarithm. `delta` is always the total failure probability. Each
function divides it among the events that its proof needs, and p is one event's share.

The code shortens the symbols of the docstrings: b is beta, s0 and s1 are sigma0 and
sigma1, and L is log(T / p). In the code, D1 is the initial gap Delta1, and d1 is the
initial distance.

The bounds are computed with NumPy in float64, and one that is too large for float64 is
inf. `steps` may be an array of horizons, and each bound then has that array's shape.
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
    """The bounds of Theorem 1 or 3, as `nonconvex` returns them.

    Attributes:
        theorem: 1 for bounded noise, 3 for sub-Gaussian noise.
        mean_sq_grad_norm: The bound on the mean squared norm of the true gradients. It
            equals `fast_part + slow_part`.
        max_gap: The bound on the largest gap f(w_t) - f* of a run. It equals `F`.
        fast_part: The terms of the bound that fall like 1 / T.
        slow_part: The term of the bound that falls like sigma0 / sqrt(T).
        C1: Lemma 6's bound on the sum of the squared step lengths, divided by eta^2.
        F: Lemma 2's bound on the gap.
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
    """The bounds of Theorem 2 or 4, as `convex` returns them.

    Attributes:
        theorem: 2 for bounded noise, 4 for sub-Gaussian noise.
        averaged_gap: The bound on the gap at the mean of w_1, ..., w_T. It equals
            `fast_part + slow_part`.
        max_distance: The bound on a run's largest distance from the minimizer. It
            equals `D`.
        pathwise_distance: A distance from the minimizer that no run can exceed, so a
            larger `max_distance` is vacuous. With the initial distance d1, it is
            d1 + eta min(T, sqrt(T C1)), or d1 + eta T for sub-Gaussian noise.
        fast_part: The terms of the bound that fall like 1 / T.
        slow_part: The term of the bound that falls like sigma0 / sqrt(T).
        C1: Lemma 6's bound on the sum of the squared step lengths, divided by eta^2.
        F: Lemma 2's bound on the gap.
        C: Lemma 16's bound on the weighted sum of the squared noise, divided by eta^2.
        D: Lemma 13's bound on the distance from the minimizer.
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
    """The bounds of Theorem 5, as `bounds.tuned_sgd` returns them.

    The step size depends on the horizon, so each horizon describes a different run of
    SGD.

    Attributes:
        theorem: Always 5.
        mean_sq_grad_norm: The bound on the mean squared norm of the true gradients. It
            equals `fast_part + slow_part`.
        max_gap: The bound on the largest gap f(w_t) - f* of a run. It equals `F`.
        step_size: The step size that the theorem prescribes.
        fast_part: The terms of the bound that fall like 1 / T.
        slow_part: The term of the bound that falls like sigma0 / sqrt(T).
        F: Lemma 10's bound on the gap.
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
    """The lower bound of the paper's Appendix B, as `lower_bound` returns it.

    Attributes:
        max_distance: A distance from the minimizer that the last iterate reaches or
            exceeds. The metric `max_distance` is then at least as large.
        probability: A lower bound on the probability that a run gets that far.
        max_smoothness: The bound holds only if the loss's curvature is below this.
    """

    max_distance: Values
    probability: Values
    max_smoothness: Values


@dataclasses.dataclass(frozen=True)
class Setting:
    """The inputs of Theorems 1 to 4, and the constants that their lemmas derive.

    The bounds and `check_lemmas` both take their constants from here.

    Attributes:
        b: The smoothness.
        s0: sigma0, multiplied by Lemma 9's factor if the noise is sub-Gaussian.
        s1: sigma1, multiplied by the same factor.
        eta: The learning rate.
        gamma: The initial value G_0 of the accumulated norm.
        D1: The initial gap.
        T: The horizons.
        p: The probability with which each event of the proof may fail.
    """

    b: np.float64
    s0: Values
    s1: Values
    eta: np.float64
    gamma: np.float64
    D1: Any
    T: NDArray[np.float64]
    p: float
    # The array library. With jax.numpy, the initial gap and distance may be traced.
    xp: ModuleType = np

    @classmethod
    def of(cls, c: Constants, events: int) -> "Setting":
        """Returns the setting for a proof that divides delta among `events` events.

        Sub-Gaussian noise adds one event, on which Lemma 9 bounds the noise.
        """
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
        """C1 of Lemma 6, which bounds the sum of |g_t|^2 / G_t^2."""
        b = self.b
        s0 = self.s0
        s1 = self.s1
        eta = self.eta
        T = self.T
        drift = eta**2 * b**2 * T**3 + b * self.D1 * T
        return self._log_one_plus(2 * s0**2 * T + 8 * (1 + s1**2) * drift)

    @property
    def f(self) -> Any:
        """F of Lemma 2, which bounds every gap except with probability p."""
        b = self.b
        eta = self.eta
        C1 = self.c1
        L = self.log_t_over_p
        return (
            2 * self.D1
            + (3 * L + 4 * C1) * eta * self.s0
            + (9 * L**2 + 16 * C1**2) * eta**2 * b * self.s1**2
            + eta**2 * b * C1
        )

    @property
    def sigma_sq(self) -> Any:
        """sigma^2, which bounds the squared noise wherever the gap is at most F."""
        return self.s0**2 + 2 * self.b * self.s1**2 * self.f

    @property
    def c(self) -> Any:
        """C of Lemma 16, which bounds the sum of |noise_t|^2 / G_{t-1}^2."""
        spread = self._log_one_plus(self.sigma_sq * self.T / 2)
        return (
            2 * spread + 7 * self.sigma_sq * self.log_t_over_p / self.gamma / self.gamma
        )

    def d(self, d1: Any) -> Any:
        """Returns D of Lemma 13, for the initial distance `d1`.

        Every iterate is within D of the minimizer, except with probability 3p.
        """
        C = self.c
        theta = np.log2(60 * np.log2(6 * self.T) ** 2) - np.log2(self.p)
        jump = self.s0 / self.gamma + self.s1
        terms = (
            1 / 2 + 2 * self.c1 + 8 * C**2 + 512 * theta * C + 512 * (theta * jump) ** 2
        )
        return self.xp.sqrt(2 * d1**2 + self.eta**2 * terms)

    def _log_one_plus(self, x: Any) -> Any:
        """Returns log(1 + x / gamma^2), accurately even if x or gamma is tiny."""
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
    """Returns the paper's bounds for AdaSGD on a smooth loss (Theorem 1 or 3).

    Theorem 1 says that the gap f(w_t) - f* stays below a level F, and that the true
    gradients become small on average. It assumes a beta-smooth loss f, and unbiased
    gradients with |noise|^2 <= sigma0^2 + sigma1^2 |grad f|^2.

    Let p = delta / 3, L = log(T / p) and l = log(1 / p), where log has base 2. Both
    bounds hold together with probability at least 1 - delta::

        C1 = log(1 + (2 sigma0^2 T + 8 (1 + sigma1^2)
                      * (eta^2 beta^2 T^3 + beta Delta1 T)) / gamma^2)
        F  = 2 Delta1 + (3 L + 4 C1) eta sigma0
             + (9 L^2 + 16 C1^2) eta^2 beta sigma1^2 + eta^2 beta C1
        C2 = 2 F / eta + eta beta
        sigma^2 = sigma0^2 + 2 beta sigma1^2 F

        max_gap <= F
        mean_sq_grad_norm <= (2 gamma Delta1 / eta + 4 (1 + sigma1^2) C2^2
                              + 6 sigma^2 l) / T + C2 sigma0 sqrt(8 / T)

    Theorem 3 covers sub-Gaussian noise. It has p = delta / 4, and multiplies sigma0 and
    sigma1 by 3 sqrt(ln(4 T / p)).

    Args:
        smoothness: beta, the Lipschitz constant of the gradient.
        sigma0: The size of the noise where the gradient is zero.
        sigma1: The size of the noise per unit of the gradient's norm.
        learning_rate: AdaSGD's eta.
        gamma: AdaSGD's gamma.
        initial_gap: Delta1, an upper bound on f(w_1) - f*.
        steps: The horizon T, or an array of horizons.
        delta: The total failure probability.
        noise: "bounded" for Theorem 1, or "sub_gaussian" for Theorem 3.

    Returns:
        The bounds, each with the shape of `steps`. A bound that is too large for
        float64 is inf.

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
    """Returns the paper's bounds for AdaSGD on a smooth convex loss (Theorem 2 or 4).

    Theorem 2 says that the iterates stay within a distance D of the minimizer w*, and
    that the loss at their mean approaches the minimum. It adds convexity to the
    assumptions of `nonconvex`. The arguments are those of `nonconvex`, and
    `initial_distance`, an upper bound d1 on |w_1 - w*|.

    Let p = delta / 4, and define L, l, C1 and sigma as in `nonconvex` with this p. Both
    bounds hold together with probability at least 1 - delta::

        C = 2 log(1 + sigma^2 T / (2 gamma^2)) + 7 sigma^2 L / gamma^2
        theta = log(60 log(6 T)^2 / p)
        D^2 = 2 d1^2 + eta^2 (1/2 + 2 C1 + 8 C^2 + 512 theta C
                              + 512 theta^2 (sigma0 / gamma + sigma1)^2)
        K = D^2 / eta + eta

        max_distance <= D
        averaged_gap <= (8 beta (1 + sigma1^2) K^2 + gamma d1^2 / eta
                         + 12 beta sigma1^2 D^2 l) / T
                        + (sqrt(8) K + 4 D sqrt(l)) sigma0 / sqrt(T)

    Theorem 4 covers `noise="sub_gaussian"`. It has p = delta / 5, and multiplies sigma0
    and sigma1 by 3 sqrt(ln(4 T / p)).

    Raises:
        ValueError: If delta is outside (0, 1), a constant is negative or not finite,
            or the learning rate is a schedule.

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
    D = s.d(d1)
    log_one_over_p = -np.log2(s.p)
    K = D**2 / s.eta + s.eta
    fast = (
        8 * s.b * (1 + s.s1**2) * K**2
        + s.gamma * d1**2 / s.eta
        + 12 * s.b * s.s1**2 * D**2 * log_one_over_p
    ) / s.T
    slow = (np.sqrt(8) * K + 4 * D * np.sqrt(log_one_over_p)) * s.s0 / np.sqrt(s.T)
    # No step is longer than eta, so no path is longer than eta T. For bounded noise,
    # Lemma 6 and Cauchy-Schwarz also limit the path to eta sqrt(T C1).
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
    """Returns the paper's bounds for SGD that is tuned to known constants (Theorem 5).

    Theorem 5 is the baseline for AdaSGD: it shows what a constant step size guarantees
    if the smoothness and the size of the noise are known. Its assumptions and symbols
    are those of `nonconvex` for bounded noise. `alpha` is any positive number, and
    scales the step size for long horizons.

    Let p = delta / 2, L = log(T / p) and l = log(1 / p), where log has base 2. Both
    bounds hold together with probability at least 1 - delta::

        step_size = min(1 / (4 beta (1 + sigma1^2 L)), alpha / (sigma0 sqrt(T)))

        max_gap <= F = 2 Delta1 + 2 beta alpha^2 + 3 step_size sigma0^2 L
        mean_sq_grad_norm <= (8 beta Delta1 (1 + 4 sigma1^2) L
                              + 24 sigma1^2 beta^2 alpha^2 l + 15 sigma0^2 l) / T
                             + 2 sigma0 (beta alpha + Delta1 / alpha) / sqrt(T)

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
    s0 = constant("sigma0", sigma0)
    s1 = constant("sigma1", sigma1)
    D1 = constant("initial_gap", initial_gap)
    T = _validate.horizons("steps", steps)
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
    """Returns how far a small gamma can carry AdaSGD from the minimizer (Appendix B).

    The paper's example has the nearly flat loss f(w) = beta w^2 / 2, with
    0 < beta < sigma / T^1.5 and a horizon T = `steps` of at least 2. AdaSGD starts at
    the minimizer w_1 = 0 with a learning rate of 1, and the noise is that of
    `oracles.spike(sigma, T)`. A run meets no spike with probability (1 - 1 / T)^T,
    which lies in [1/4, 1/e). Such a run ends at::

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

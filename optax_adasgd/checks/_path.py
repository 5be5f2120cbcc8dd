"""The quantities of the proofs along one run, in the paper's symbols.

grad is the true gradient at w_t, g the stochastic one, xi = g - grad, and
s^2 = s0^2 + s1^2 |grad|^2. Each quantity is traced when first read, so a problem
need only have the constants that its inequalities use.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import bounds, engine
from optax_adasgd._numerics import PyTree, Sum, dot, squared_norm, subtract
from optax_adasgd.checks._facts import CONVEX, THEOREM_5, Facts
from optax_adasgd.engine import Step
from optax_adasgd.optimizers import get_state
from optax_adasgd.problems import Problem, trained_part


class Constants(NamedTuple):
    """The constants of the lemmas for one job; NaN where they are unknown.

    s0 and s1 are the sigmas after Lemma 9's inflation, if the noise is sub-Gaussian.
    """

    T: int
    p: float
    b: float
    s0: float
    s1: float
    eta: float
    gamma: float
    D1: float
    d1: float
    C1: float
    F: float
    sigma_sq: float
    C: float
    D: float
    tuned_F: float


@np.errstate(all="ignore")
def constants(facts: Facts, steps: int) -> Constants:
    """The constants that `check_bounds` uses for the strongest theorem that applies."""
    names = ("smoothness", "sigma0", "sigma1", "initial_gap", "initial_distance")
    b, s0, s1, D1, d1 = (
        np.float64(np.nan if (value := getattr(facts, name)) is None else value)
        for name in names
    )
    events = 3 if facts.lacks(CONVEX) else 4
    eta, gamma, T = (
        np.float64(facts.learning_rate),
        np.float64(facts.gamma),
        np.array(float(steps)),
    )
    s = bounds.Setting.of(
        b, s0, s1, eta, gamma, D1, T, facts.delta, facts.noise, events
    )
    tuned = np.nan
    if not facts.lacks([*THEOREM_5, "alpha"]):
        tuned = float(facts.tuned_bound(steps).F)
    values = (
        s.p,
        b,
        s.s0,
        s.s1,
        eta,
        gamma,
        D1,
        d1,
        s.c1,
        s.f,
        s.sigma_sq,
        s.c,
        s.d(d1),
        tuned,
    )
    return Constants(steps, *map(float, values))


class Memory(NamedTuple):
    """What a run keeps of its past: running sums and maxima, by name."""

    sums: dict[str, Sum]
    maxima: dict[str, jax.Array]


def _summed(term: Callable[["Path"], jax.Array]) -> Any:
    """A quantity that is the sum of `term` over the steps so far."""

    def total(path: "Path") -> jax.Array:
        name = term.__name__
        before = path.before.sums.get(name, Sum(0.0, jnp.zeros(())))
        path.after.sums[name] = before.add(term(path))
        value: jax.Array = path.after.sums[name].total
        return value

    return functools.cached_property(total)


def _largest(term: Callable[["Path"], jax.Array]) -> Any:
    """A quantity that is the maximum of `term` over the steps so far, and of zero."""

    def maximum(path: "Path") -> jax.Array:
        name = term.__name__
        path.after.maxima[name] = jnp.maximum(
            path.before.maxima.get(name, 0.0), term(path)
        )
        return path.after.maxima[name]

    return functools.cached_property(maximum)


_now = functools.cached_property


@dataclasses.dataclass
class Path:
    """A run at step t. `after` collects the running quantities that were read."""

    c: Constants
    problem: Problem
    step: Step
    before: Memory
    after: Memory = dataclasses.field(default_factory=lambda: Memory({}, {}))

    # The step itself.

    @_now
    def xi(self) -> PyTree:
        return subtract(self.step.stochastic_gradient, self.step.gradient)

    @_now
    def offset(self) -> PyTree:
        return engine.offset(self.problem, self.step.params)

    @_now
    def grad_sq(self) -> jax.Array:
        return squared_norm(self.step.gradient)

    @_now
    def g_sq(self) -> jax.Array:
        return squared_norm(self.step.stochastic_gradient)

    @_now
    def xi_sq(self) -> jax.Array:
        return squared_norm(self.xi)

    @_now
    def s_sq(self) -> jax.Array:
        return self.c.s0**2 + self.c.s1**2 * self.grad_sq

    @_now
    def grad_dot_g(self) -> jax.Array:
        return dot(self.step.gradient, self.step.stochastic_gradient)

    @_now
    def grad_dot_xi(self) -> jax.Array:
        return dot(self.step.gradient, self.xi)

    @_now
    def grad_dot_offset(self) -> jax.Array:
        return dot(self.step.gradient, self.offset)

    @_now
    def xi_dot_offset(self) -> jax.Array:
        return dot(self.xi, self.offset)

    @_now
    def next_loss(self) -> jax.Array:
        return self.problem.loss(self.step.next_params)

    @_now
    def gap(self) -> jax.Array:
        return engine.gap(self.problem, self.step.loss)

    @_now
    def gap_until_next(self) -> jax.Array:
        """The larger of the gaps at w_t and w_{t+1}."""
        return jnp.maximum(self.gap, engine.gap(self.problem, self.next_loss))

    @_now
    def distance_until_next(self) -> jax.Array:
        """The larger of the distances of w_t and w_{t+1}."""
        following = engine.squared_distance(self.problem, self.step.next_params)
        return jnp.sqrt(jnp.maximum(squared_norm(self.offset), following))

    # Step sizes, from the state of the optimizer under test.

    @_now
    def G(self) -> jax.Array:
        return get_state(self.step.next_opt_state).accumulated_norm

    @_now
    def G_before(self) -> jax.Array:
        return get_state(self.step.opt_state).accumulated_norm

    @_now
    def eta_t(self) -> jax.Array:
        return get_state(self.step.next_opt_state).step_size

    @_now
    def eta_tilde(self) -> jax.Array:
        return self.c.eta / jnp.sqrt(self.G_before**2 + self.grad_sq + self.s_sq)

    @_now
    def eta_hat(self) -> jax.Array:
        return self.c.eta / jnp.sqrt(self.G_before**2 + self.grad_sq)

    # The sizes that rounding errors are proportional to.

    @_now
    def w_norm(self) -> jax.Array:
        return jnp.sqrt(squared_norm(trained_part(self.problem, self.step.params)))

    @_largest
    def loss_size(self) -> jax.Array:
        """A loss may be a small difference of terms as large as any seen so far."""
        reach = jnp.sqrt(self.grad_sq) * self.w_norm
        return jnp.abs(self.step.loss) + abs(self.problem.minimum or 0) + reach

    @_largest
    def gradient_size(self) -> jax.Array:
        """Likewise for a gradient."""
        curved = 0 if np.isnan(self.c.b) else self.c.b * self.w_norm
        return jnp.sqrt(self.grad_sq) + jnp.sqrt(self.g_sq) + curved

    # Running maxima over w_1 .. w_t.

    @_largest
    def gapmax(self) -> jax.Array:
        return self.gap

    @_largest
    def dmax(self) -> jax.Array:
        return jnp.sqrt(squared_norm(self.offset))

    # Running sums over the steps 1 .. t.

    @_summed
    def Q(self) -> jax.Array:
        return self.g_sq

    @_summed
    def S(self) -> jax.Array:
        return self.grad_sq

    @_summed
    def Q_over_G(self) -> jax.Array:
        return self.g_sq / self.G

    @_summed
    def H(self) -> jax.Array:
        return self.g_sq / self.G / self.G

    @_summed
    def V(self) -> jax.Array:
        return self.eta_tilde * self.grad_sq

    @_summed
    def N(self) -> jax.Array:
        return (self.c.eta * jnp.sqrt(self.xi_sq) / self.G_before) ** 2

    @_summed
    def R(self) -> jax.Array:
        return self.grad_dot_offset

    @_summed
    def M(self) -> jax.Array:
        return -self.grad_dot_xi

    @_summed
    def M_tilde(self) -> jax.Array:
        return -self.eta_tilde * self.grad_dot_xi

    @_summed
    def M_hat(self) -> jax.Array:
        return -self.eta_hat * self.xi_dot_offset

    @_summed
    def M_o(self) -> jax.Array:
        return -self.xi_dot_offset

    @_summed
    def decorrelation(self) -> jax.Array:
        """The left side of Lemma 7."""
        return jnp.abs(self.eta_tilde - self.eta_t) * jnp.sqrt(self.grad_sq * self.g_sq)

    @_summed
    def decorrelation_size(self) -> jax.Array:
        return self.eta_t * jnp.sqrt(self.grad_sq * self.g_sq)

"""The quantities of the proofs along one run, in the paper's symbols.

grad is the true gradient at w_t, g the stochastic one, xi = g - grad, and
s^2 = s0^2 + s1^2 |grad|^2. A quantity of one step is traced when first read, so a
problem need only have the constants that its inequalities use. One that builds up over
the steps states what it needs.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd._engine.runs import Step, gap, offset, squared_distance
from optax_adasgd._numerics import PyTree, dot, squared_norm, subtract
from optax_adasgd.checks._facts import NOISY, SMOOTH
from optax_adasgd.checks.lemmas._constants import ProofConstants
from optax_adasgd.checks.lemmas._running import Running, largest, summed
from optax_adasgd.optimizers import get_state
from optax_adasgd.problems import Problem, trained_part


class Path:
    """A run at step t.

    Args:
        c: The run's constants.
        problem: The problem.
        step: Step t.
        running: The quantities to follow. Each may read those before it.
        before: Their states after step t - 1, by name.

    Attributes:
        after: Their states after step t.
    """

    def __init__(
        self,
        c: ProofConstants,
        problem: Problem,
        step: Step,
        running: Sequence[Running],
        before: Mapping[str, Any],
    ) -> None:
        self.c = c
        self.problem = problem
        self.step = step
        self.after: dict[str, Any] = {}
        for each in running:
            self.after[each.name] = each.advance(before[each.name], self)

    # The step itself.

    @cached_property
    def xi(self) -> PyTree:
        return subtract(self.step.stochastic_gradient, self.step.gradient)

    @cached_property
    def offset(self) -> PyTree:
        return offset(self.problem, self.step.params)

    @cached_property
    def grad_sq(self) -> jax.Array:
        return squared_norm(self.step.gradient)

    @cached_property
    def g_sq(self) -> jax.Array:
        return squared_norm(self.step.stochastic_gradient)

    @cached_property
    def xi_sq(self) -> jax.Array:
        return squared_norm(self.xi)

    @cached_property
    def s_sq(self) -> jax.Array:
        return self.c.s0**2 + self.c.s1**2 * self.grad_sq

    @cached_property
    def grad_dot_g(self) -> jax.Array:
        return dot(self.step.gradient, self.step.stochastic_gradient)

    @cached_property
    def grad_dot_xi(self) -> jax.Array:
        return dot(self.step.gradient, self.xi)

    @cached_property
    def grad_dot_offset(self) -> jax.Array:
        return dot(self.step.gradient, self.offset)

    @cached_property
    def xi_dot_offset(self) -> jax.Array:
        return dot(self.xi, self.offset)

    @cached_property
    def next_loss(self) -> jax.Array:
        return self.problem.loss(self.step.next_params)

    @cached_property
    def gap(self) -> jax.Array:
        return gap(self.problem, self.step.loss)

    @cached_property
    def gap_until_next(self) -> jax.Array:
        """The larger of the gaps at w_t and w_{t+1}."""
        return jnp.maximum(self.gap, gap(self.problem, self.next_loss))

    @cached_property
    def distance_until_next(self) -> jax.Array:
        """The larger of the distances of w_t and w_{t+1}."""
        following = squared_distance(self.problem, self.step.next_params)
        return jnp.sqrt(jnp.maximum(squared_norm(self.offset), following))

    # Step sizes, from the state of the optimizer under test.

    @cached_property
    def G(self) -> jax.Array:
        return get_state(self.step.next_opt_state).accumulated_norm

    @cached_property
    def G_before(self) -> jax.Array:
        return get_state(self.step.opt_state).accumulated_norm

    @cached_property
    def eta_t(self) -> jax.Array:
        return get_state(self.step.next_opt_state).step_size

    @cached_property
    def eta_tilde(self) -> jax.Array:
        return self.c.eta / jnp.sqrt(self.G_before**2 + self.grad_sq + self.s_sq)

    @cached_property
    def eta_hat(self) -> jax.Array:
        return self.c.eta / jnp.sqrt(self.G_before**2 + self.grad_sq)

    # The sizes that rounding errors are proportional to.

    @cached_property
    def w_norm(self) -> jax.Array:
        return jnp.sqrt(squared_norm(trained_part(self.problem, self.step.params)))

    @largest("constants")
    def loss_size(self) -> jax.Array:
        """A loss may be a small difference of terms as large as any seen so far."""
        reach = jnp.sqrt(self.grad_sq) * self.w_norm
        return jnp.abs(self.step.loss) + abs(self.problem.minimum or 0) + reach

    @largest("constants")
    def gradient_size(self) -> jax.Array:
        """Likewise for a gradient."""
        curved = 0 if np.isnan(self.c.b) else self.c.b * self.w_norm
        return jnp.sqrt(self.grad_sq) + jnp.sqrt(self.g_sq) + curved

    # Running maxima over w_1 .. w_t.

    @largest("minimum")
    def gapmax(self) -> jax.Array:
        return self.gap

    @largest("minimizer")
    def dmax(self) -> jax.Array:
        return jnp.sqrt(squared_norm(self.offset))

    # Running sums over the steps 1 .. t.

    @summed()
    def Q(self) -> jax.Array:
        return self.g_sq

    @summed(*SMOOTH)
    def S(self) -> jax.Array:
        return self.grad_sq

    @summed()
    def Q_over_G(self) -> jax.Array:
        return self.g_sq / self.G

    @summed()
    def H(self) -> jax.Array:
        return self.g_sq / self.G / self.G

    @summed(*NOISY)
    def V(self) -> jax.Array:
        return self.eta_tilde * self.grad_sq

    @summed("noise")
    def N(self) -> jax.Array:
        return (self.c.eta * jnp.sqrt(self.xi_sq) / self.G_before) ** 2

    @summed("minimizer")
    def R(self) -> jax.Array:
        return self.grad_dot_offset

    @summed(*SMOOTH)
    def M(self) -> jax.Array:
        return -self.grad_dot_xi

    @summed(*NOISY)
    def M_tilde(self) -> jax.Array:
        return -self.eta_tilde * self.grad_dot_xi

    @summed("noise", "minimizer")
    def M_hat(self) -> jax.Array:
        return -self.eta_hat * self.xi_dot_offset

    @summed("minimizer")
    def M_o(self) -> jax.Array:
        return -self.xi_dot_offset

    @summed(*NOISY)
    def decorrelation(self) -> jax.Array:
        """The left side of Lemma 7."""
        return jnp.abs(self.eta_tilde - self.eta_t) * jnp.sqrt(self.grad_sq * self.g_sq)

    @summed(*NOISY)
    def decorrelation_size(self) -> jax.Array:
        return self.eta_t * jnp.sqrt(self.grad_sq * self.g_sq)

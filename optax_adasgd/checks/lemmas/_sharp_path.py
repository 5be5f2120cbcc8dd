"""The quantities of the sharp bounds' proofs along one run. See docs/proofs.md."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import bounds
from optax_adasgd._engine.runs import squared_distance
from optax_adasgd._numerics import squared_norm
from optax_adasgd.checks._facts import NOISY, THEOREM_B
from optax_adasgd.checks.lemmas._path import Path
from optax_adasgd.checks.lemmas._running import summed


class SharpPath(Path):
    """The terms of the proofs of Theorems A and B, for one run at step t.

    As in the proofs, h is the true gradient and A is G_{t-1}. The attribute `h` holds
    only the norm of that gradient.
    """

    @property
    def w(self) -> Any:
        """The witness, which holds the constants that the proofs choose."""
        return self.c.sharp

    @cached_property
    def h(self) -> Any:
        return jnp.sqrt(self.grad_sq)

    @cached_property
    def s(self) -> Any:
        return jnp.hypot(self.w.s0, self.w.s1 * self.h)

    @cached_property
    def r(self) -> Any:
        return jnp.sqrt(self.g_sq) / self.G

    @summed(*NOISY)
    def path_length(self) -> Any:
        return self.r

    @summed(*NOISY)
    def gradient_rounding(self) -> Any:
        """The scale of the rounding error in a sum of products of gradients."""
        return self.gradient_size**2

    @summed(*NOISY)
    def weighted_noise(self) -> Any:
        """The sum of |h|^2 s^2 / s_bar^2, which appears in the event E2."""
        return jnp.where(
            self.w.s_bar > 0, self.grad_sq * (self.s / self.w.s_bar) ** 2, 0
        )

    # Lemma S3 and Theorem A.

    @cached_property
    def unspent(self) -> Any:
        """Lambda - H_{t-1}: what is left of the bound on the squared steps."""
        return self.w.Lambda - (self.H - self.r**2)

    @cached_property
    def Y(self) -> Any:
        return self.gap + self.c.b * self.c.eta**2 * self.unspent / 2

    @cached_property
    def is_live(self) -> Any:
        return (self.gap < self.Y) & (self.Y <= self.w.F)

    @cached_property
    def k(self) -> Any:
        w = self.w
        s_of_Y = jnp.hypot(w.s0, w.s1 * jnp.sqrt(2 * self.c.b * self.Y))
        return jnp.where(w.in_case_b == 1, s_of_Y / w.s_bar, 1)

    @cached_property
    def penalty(self) -> Any:
        """The penalty of Lemma S3 at this step, r^2 phi(G)."""
        root = jnp.hypot(self.G, self.w.m)
        return self.r**2 * (self.w.m * (self.w.m / (root + self.G))) ** 2 / root

    @summed(*NOISY)
    def penalties(self) -> Any:
        return self.penalty

    @summed(*NOISY)
    def X(self) -> Any:
        """The left side of the event E1: the sum of X over the live steps."""
        X = -self.grad_dot_g / (self.k * self.G) - self.penalty / (4 * self.w.kappa)
        return jnp.where(self.is_live, X, 0)

    # Lemmas S4 and S5, and Theorem B.

    @cached_property
    def B(self) -> Any:
        return jnp.hypot(self.G_before, jnp.maximum(self.h - self.s, 0))

    @cached_property
    def is_live_in_b(self) -> Any:
        is_within = (self.gap <= self.w.F) & (self.w.Gamma >= self.B)
        return is_within & (self.Z > 0)

    def _Z(self, distance_sq: jax.Array, unspent: jax.Array, R: jax.Array) -> Any:
        eta = self.c.eta
        square = distance_sq + eta**2 * unspent + 2 * eta * R / self.w.Gamma
        return jnp.sqrt(jnp.maximum(square, 0))

    @cached_property
    def Z(self) -> Any:
        earlier = self.R - self.grad_dot_offset
        return self._Z(squared_norm(self.offset), self.unspent, earlier)

    @cached_property
    def next_Z(self) -> Any:
        distance_sq = squared_distance(self.problem, self.step.next_params)
        return self._Z(distance_sq, self.w.Lambda - self.H, self.R)

    @cached_property
    def p_dot_h(self) -> Any:
        return self.grad_dot_offset / self.Z

    @cached_property
    def p_dot_xi(self) -> Any:
        return self.xi_dot_offset / self.Z

    @cached_property
    def p_dot_g(self) -> Any:
        return self.p_dot_h + self.p_dot_xi

    @cached_property
    def log_factor(self) -> Any:
        """ln(1 - lambda tau) / lambda: this step's part of ln(U) / lambda."""
        tau = jnp.minimum(self.p_dot_g, self.s) * (1 / self.B - 1 / self.w.Gamma)
        return jnp.log1p(-self.w.rate * tau) / self.w.rate

    @cached_property
    def M_of_A(self) -> Any:
        return jnp.minimum(self.w.rho * self.G_before, self.w.s_bar)

    @cached_property
    def K_term(self) -> Any:
        """The first error term of (9), K(A) e^2, where e is the clipped norm of g."""
        room = jnp.maximum(1 / self.G_before - 1 / self.w.Gamma, 0)
        K: jax.Array = bounds.curvature(self.w.rate, self.M_of_A, room, jnp)
        return K * jnp.minimum(self.g_sq, self.M_of_A**2)

    @cached_property
    def J_term(self) -> Any:
        """The second error term of (9), M(A) (1 / A - 1 / G), without cancellation."""
        rise = self.g_sq / (self.G + self.G_before)
        return self.M_of_A / self.G_before * rise / self.G

    @summed(*THEOREM_B)
    def K_terms(self) -> Any:
        return self.K_term

    @summed(*THEOREM_B)
    def J_terms(self) -> Any:
        return self.J_term

    @summed(*THEOREM_B)
    def noise_limits(self) -> Any:
        return self.s**2

    @summed(*THEOREM_B)
    def E3(self) -> Any:
        """The left side of the event E3, ln(U) / lambda + ln(U') / (nu Gamma).

        The proofs write lambda' for nu.
        """
        w = self.w
        half_nu = jnp.where(w.V > 0, jnp.sqrt(w.L3 / (2 * w.V)), 0)
        term = self.log_factor - (self.p_dot_xi + half_nu * self.s**2) / w.Gamma
        return jnp.where(self.is_live_in_b, term, 0)

    @summed(*THEOREM_B)
    def gaps(self) -> Any:
        return self.gap

    @cached_property
    def Z_bound(self) -> Any:
        c = self.c
        Z: jax.Array = jnp.hypot(c.d1, c.eta * jnp.sqrt(self.w.Lambda))
        return Z + c.eta * self.w.bracket

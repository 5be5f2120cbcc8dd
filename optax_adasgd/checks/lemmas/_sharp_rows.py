"""The rows of `check_lemmas` for the inequalities and events of Theorems A and B.

The rows are named after the labels in docs/proofs.md, whose last table translates their
symbols. The names are stored in users' files and must not change, so the row for
Lemma S6 is "sharp Lemma 6". If the search certifies no finite level, the rows that
depend on that level claim nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from optax_adasgd._engine import runs
from optax_adasgd.checks._facts import NOISY, THEOREM_B
from optax_adasgd.checks.lemmas._constants import ProofConstants
from optax_adasgd.checks.lemmas._inequalities import (
    TOLERANCE,
    Chances,
    Inequality,
    Sides,
    row,
)
from optax_adasgd.checks.lemmas._sharp_path import SharpPath

SHARP_ROWS: list[Inequality] = []
_row = functools.partial(row, SHARP_ROWS)

_BOUNDED = ("sharp Lemma 6",)
_ON_E1_E2 = (*_BOUNDED, "sharp E1", "sharp E2")
_ON_E1_E2_E3 = (*_ON_E1_E2, "sharp E3")


def _event(number: int) -> Callable[[Chances], float]:
    """Returns a function for the failure probability of the event E1, E2 or E3.

    It adds the probability of Lemma S6, because the events concern that lemma's
    modified run, from which the true run may differ.
    """
    return lambda chances: chances.sharp[number] + chances.sharp[0]


def _claim(
    x: SharpPath, left: Any, right: Any, size: Any = 0.0, where: Any = True
) -> Sides:
    applies = where & jnp.isfinite(x.w.Gamma)
    return Sides(*(jnp.where(applies, side, 0.0) for side in (left, right, size)))


@_row("sharp (2)", "sqrt(gap') <= sqrt(gap) + sqrt(b/2) eta r", NOISY)
def _root_of_the_gap(x: SharpPath, c: ProofConstants) -> Sides:
    gap = jnp.maximum(x.gap, 0) + TOLERANCE * x.loss_size
    right = (jnp.sqrt(gap) + jnp.sqrt(c.b / 2) * c.eta * x.r) ** 2
    return Sides(runs.gap(x.problem, x.next_loss), right, jnp.abs(x.next_loss))


@_row("sharp (3')", "sum r <= t sqrt(1 - (gamma^2/G^2)^(1/t))", NOISY)
def _path_length(x: SharpPath, c: ProofConstants) -> Sides:
    spent = jnp.logaddexp(0, jnp.log(x.Q) - 2 * jnp.log(c.gamma))
    t = x.step.t.astype(float)
    return Sides(x.path_length, t * jnp.sqrt(-jnp.expm1(-spent / t)))


@_row("sharp (4)", "sum h.g <= gamma D1/eta + (gapmax/eta + b eta)(G - gamma)", NOISY)
def _progress(x: SharpPath, c: ProofConstants) -> Sides:
    rise = x.Q / (x.G + c.gamma)
    right = c.gamma * c.D1 / c.eta + (x.gapmax / c.eta + c.b * c.eta) * rise
    return Sides(x.S - x.M, right, x.S + x.loss_size * x.G / c.eta)


@_row("sharp I(m)", "sum r^2 phi(G) <= I(m)", NOISY)
def _penalties(x: SharpPath, c: ProofConstants) -> Sides:
    return _claim(x, x.penalties, x.w.penalty)


@_row(
    "sharp Lemma 6",
    "|xi| <= s sqrt(1 + ln(2T/delta0))",
    (*NOISY, "sub_gaussian"),
    lambda chances: chances.sharp[0],
)
def _bounded(x: SharpPath, c: ProofConstants) -> Sides:
    return Sides(jnp.sqrt(x.xi_sq), x.s, x.gradient_size)


@_row("sharp (*)", "|h| >= s, or s <= k sigma and |h| + s <= k m", NOISY)
def _star(x: SharpPath, c: ProofConstants) -> Sides:
    larger = jnp.maximum(x.s / (x.k * x.w.sigma), (x.h + x.s) / (x.k * x.w.m))
    return _claim(x, larger, 1.0, where=x.is_live & (x.h < x.s))


@_row("sharp (7)", "X <= -(h.xi + (1 - kappa) |h|^2) / (k N)", NOISY, given=_BOUNDED)
def _one_step_of_the_gap(x: SharpPath, c: ProofConstants) -> Sides:
    N = jnp.hypot(x.G_before, x.k * x.w.m)
    left = x.grad_dot_g * (1 / N - 1 / x.G) / x.k
    right = x.w.kappa * x.grad_sq / (x.k * N) + x.penalty / (4 * x.w.kappa)
    return _claim(x, left, right, x.h * x.r / x.k, x.is_live & (x.h < x.s))


@_row("sharp E1", "sum X <= u^2 / (1 - kappa)", NOISY, _event(1))
def _e1(x: SharpPath, c: ProofConstants) -> Sides:
    size = x.gradient_size * x.path_length
    return _claim(x, x.X, x.w.u**2 / (1 - x.w.kappa), size)


@_row("sharp E2", "|sum h.xi| <= eps sum |h|^2 s^2/s_bar^2 + c/eps", NOISY, _event(2))
def _e2(x: SharpPath, c: ProofConstants) -> Sides:
    right = x.w.epsilon * x.weighted_noise + x.w.slack
    return _claim(x, jnp.abs(x.M), right, x.gradient_rounding)


@_row("sharp F", "gapmax_{T+1} <= F", NOISY, given=_ON_E1_E2)
def _gap(x: SharpPath, c: ProofConstants) -> Sides:
    return _claim(x, x.gap_until_next, x.w.F, x.loss_size)


@_row("sharp Gamma", "G <= Gamma", NOISY, given=_ON_E1_E2)
def _norm(x: SharpPath, c: ProofConstants) -> Sides:
    return _claim(x, x.G, x.w.Gamma, x.gradient_size)


@_row("sharp S", "S <= S_bar", NOISY, given=_ON_E1_E2)
def _gradients(x: SharpPath, c: ProofConstants) -> Sides:
    return _claim(x, x.S, x.w.S_bar, x.step.t * c.b * x.loss_size)


@_row("sharp (8)", "Z' <= Z + eta (p.h/Gamma - p.g/G)", THEOREM_B, given=_ON_E1_E2)
def _one_step_of_z(x: SharpPath, c: ProofConstants) -> Sides:
    left = x.next_Z + c.eta * (x.p_dot_g / x.G - x.p_dot_h / x.w.Gamma)
    size = c.eta + x.w_norm + c.eta**2 * x.w.Lambda / x.Z
    return _claim(x, left, x.Z, size, x.is_live_in_b)


@_row(
    "sharp (9)",
    "p.g (1/Gamma - 1/G) - ln(1 - lambda tau)/lambda <= K e^2/lambda + M (1/A - 1/G)",
    THEOREM_B,
    given=_ON_E1_E2,
)
def _one_step_of_the_distance(x: SharpPath, c: ProofConstants) -> Sides:
    left = x.p_dot_g * (1 / x.w.Gamma - 1 / x.G) - x.log_factor
    right = x.K_term / x.w.rate + x.J_term
    return _claim(x, left, right, x.gradient_size / x.G, x.is_live_in_b)


@_row("sharp W", "sum K(A) e^2 <= W", THEOREM_B, given=_ON_E1_E2)
def _w(x: SharpPath, c: ProofConstants) -> Sides:
    return _claim(x, x.K_terms, x.w.W)


@_row("sharp J", "sum M(A) (1/A - 1/G) <= J", THEOREM_B, given=_ON_E1_E2)
def _j(x: SharpPath, c: ProofConstants) -> Sides:
    return _claim(x, x.J_terms, x.w.J)


@_row("sharp V", "sum s^2 <= V", THEOREM_B, given=_ON_E1_E2)
def _v(x: SharpPath, c: ProofConstants) -> Sides:
    return _claim(x, x.noise_limits, x.w.V, x.step.t * c.b * x.loss_size * x.w.s1**2)


@_row(
    "sharp E3",
    "ln(U)/lambda + ln(U')/(nu Gamma) <= L3/lambda + L3/(nu Gamma)",
    THEOREM_B,
    _event(3),
    given=_BOUNDED,
)
def _e3(x: SharpPath, c: ProofConstants) -> Sides:
    w = x.w
    return _claim(x, x.E3, w.L3 / w.rate + jnp.sqrt(w.L3 * w.V / 2) / w.Gamma)


@_row("sharp Z", "Z_{t+1} <= Z", THEOREM_B, given=_ON_E1_E2_E3)
def _z(x: SharpPath, c: ProofConstants) -> Sides:
    return _claim(x, x.next_Z, x.Z_bound, x.w_norm)


@_row("sharp D", "dmax_{T+1} <= min(Z, d1 + eta l)", THEOREM_B, given=_ON_E1_E2_E3)
def _distance(x: SharpPath, c: ProofConstants) -> Sides:
    D = jnp.minimum(x.Z_bound, c.d1 + c.eta * x.w.ell)
    return _claim(x, x.distance_until_next, D, x.w_norm)


@_row("sharp gaps", "sum gap <= Gamma Z^2 / (2 eta)", THEOREM_B, given=_ON_E1_E2_E3)
def _gaps(x: SharpPath, c: ProofConstants) -> Sides:
    right = x.w.Gamma * x.Z_bound**2 / (2 * c.eta)
    return _claim(x, x.gaps, right, x.step.t * x.loss_size)

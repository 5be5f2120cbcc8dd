"""The inequalities of the paper's proofs, one function each."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from optax_adasgd.checks._facts import CONVEX, NOISY, SMOOTH, THEOREM_5
from optax_adasgd.checks.lemmas._constants import ProofConstants
from optax_adasgd.checks.lemmas._path import Path

# The left side is forgiven this share of the terms that it was computed from: some
# rows are equalities on simple problems. It is about 4,500 units in the last place.
TOLERANCE = 1e-12


class Sides(NamedTuple):
    """left <= right, with right >= 0. Rounding errors are proportional to `size`."""

    left: Any
    right: Any
    size: Any = 0.0


class Chances(NamedTuple):
    """What the events of the proofs may fail with, at a check's delta.

    Attributes:
        p: One event of the paper's theorem.
        lemma_9: Its event that bounds sub-Gaussian noise; 0 if the noise is bounded.
        tuned: The event of Lemma 10.
        sharp: delta0 to delta3 of the sharp bounds.
    """

    p: float
    lemma_9: float
    tuned: float
    sharp: Sequence[float]


def never(chances: Chances) -> float:
    """For a row that holds on every path."""
    return 0.0


def _events(count: int) -> Callable[[Chances], float]:
    """Under sub-Gaussian noise, the paper's other events build on Lemma 9's."""
    return lambda chances: count * chances.p + chances.lemma_9


@dataclasses.dataclass(frozen=True)
class Inequality:
    """One row of the check.

    Attributes:
        name: Its name in reports and in results files.
        statement: What it says, in the notation of the manual.
        needs: Its assumptions, as `Facts.lacks` names them.
        allowed: The probability with which a run may violate it.
        given: It is a claim only while these rows have held, if they apply.
        sides: Its two sides at one step.
    """

    name: str
    statement: str
    needs: tuple[str, ...]
    allowed: Callable[[Chances], float]
    given: tuple[str, ...]
    sides: Callable[[Any, ProofConstants], Sides]


def row(
    rows: list[Inequality],
    name: str,
    statement: str,
    needs: tuple[str, ...] = (),
    allowed: Callable[[Chances], float] = never,
    given: tuple[str, ...] = (),
) -> Callable[..., Any]:
    """A decorator that adds the function of an inequality's sides to `rows`."""

    def register(sides: Callable[[Any, ProofConstants], Sides]) -> Any:
        rows.append(Inequality(name, statement, needs, allowed, given, sides))
        return sides

    return register


PAPER_ROWS: list[Inequality] = []
_row = functools.partial(row, PAPER_ROWS)
_WHILE_BOUNDED = ("Lemma 9",)


@_row("descent", "f(w') - f(w) + eta_t grad.g <= b eta_t^2 |g|^2 / 2", ("smoothness",))
def _descent(x: Path, c: ProofConstants) -> Sides:
    left = x.next_loss - x.step.loss + x.eta_t * x.grad_dot_g
    return Sides(
        left, c.b * x.eta_t**2 * x.g_sq / 2, x.loss_size + jnp.abs(x.next_loss)
    )


@_row("Lemma 1", "S - M <= gamma D1/eta + (2 gapmax/eta + eta b) sqrt(Q)", SMOOTH)
def _lemma_1(x: Path, c: ProofConstants) -> Sides:
    slope = 2 * x.gapmax / c.eta + c.eta * c.b
    right = c.gamma * c.D1 / c.eta + slope * jnp.sqrt(x.Q)
    return Sides(x.S - x.M, right, x.S + x.loss_size * x.G / c.eta)


@_row("Lemma 4a", "sum |g|^2/G_t <= 2 sqrt(Q)")
def _lemma_4a(x: Path, c: ProofConstants) -> Sides:
    return Sides(x.Q_over_G, 2 * jnp.sqrt(x.Q))


@_row("Lemma 4b", "H <= ln(1 + Q/gamma^2)")
def _lemma_4b(x: Path, c: ProofConstants) -> Sides:
    return Sides(x.H, jnp.logaddexp(0, jnp.log(x.Q) - 2 * math.log(c.gamma)))


@_row("Lemma 6", "H <= C1", NOISY, given=_WHILE_BOUNDED)
def _lemma_6(x: Path, c: ProofConstants) -> Sides:
    return Sides(x.H, c.C1)


@_row(
    "Lemma 7", "sum |eta~ - eta_t| |grad| |g| <= V/2 + U", NOISY, given=_WHILE_BOUNDED
)
def _lemma_7(x: Path, c: ProofConstants) -> Sides:
    U = x.gapmax / 4 + 2 * c.eta * c.s0 * x.H + 8 * c.eta**2 * c.b * c.s1**2 * x.H**2
    return Sides(x.decorrelation, x.V / 2 + U, x.decorrelation_size)


@_row("Lemma 8", "|grad|^2 <= 2 b gap_t", SMOOTH)
def _lemma_8(x: Path, c: ProofConstants) -> Sides:
    # A negative gap moves to the left, where it refutes the declared minimum.
    right = 2 * c.b * jnp.maximum(x.gap, 0)
    size = 2 * c.b * x.loss_size + TOLERANCE * x.gradient_size**2
    return Sides(x.grad_sq + right - 2 * c.b * x.gap, right, size)


@_row("Lemma 11", "|eta~ - eta_t| <= 2 eta~ s / G_t", ("noise",), given=_WHILE_BOUNDED)
def _lemma_11(x: Path, c: ProofConstants) -> Sides:
    right = 2 * x.eta_tilde * jnp.sqrt(x.s_sq) / x.G
    return Sides(jnp.abs(x.eta_tilde - x.eta_t), right, x.eta_t)


@_row(
    "Lemma 12",
    "R - Mo <= (dmax^2/eta + eta) sqrt(Q) + gamma d1^2 / (2 eta)",
    CONVEX,
)
def _lemma_12(x: Path, c: ProofConstants) -> Sides:
    start = c.gamma * c.d1**2 / (2 * c.eta)
    right = (x.dmax**2 / c.eta + c.eta) * jnp.sqrt(x.Q) + start
    return Sides(x.R - x.M_o, right, jnp.abs(x.R))


@_row("convexity", "gap_t <= grad.(w - w*)", ("minimum", *CONVEX))
def _convexity(x: Path, c: ProofConstants) -> Sides:
    right = jnp.maximum(x.grad_dot_offset, 0)
    return Sides(x.gap + right - x.grad_dot_offset, right, x.loss_size)


@_row("noise model", "|xi| <= s", ("noise", "bounded"))
def _noise_model(x: Path, c: ProofConstants) -> Sides:
    return Sides(jnp.sqrt(x.xi_sq), jnp.sqrt(x.s_sq), x.gradient_size)


@_row("Lemma 2a", "gapmax_{T+1} <= F", NOISY, _events(1))
def _lemma_2a(x: Path, c: ProofConstants) -> Sides:
    return Sides(x.gap_until_next, c.F, x.loss_size)


@_row("Lemma 2b", "M~ <= V/2 + 1.5 eta sigma L", NOISY, _events(1))
def _lemma_2b(x: Path, c: ProofConstants) -> Sides:
    L = math.log2(c.T) - math.log2(c.p)
    return Sides(x.M_tilde, x.V / 2 + 1.5 * c.eta * jnp.sqrt(c.sigma_sq) * L)


@_row("Lemma 3", "M <= S/4 + 3 sigma^2 l, at T", NOISY, _events(2))
def _lemma_3(x: Path, c: ProofConstants) -> Sides:
    left = jnp.where(x.step.t == c.T, x.M, -jnp.inf)
    return Sides(left, x.S / 4 - 3 * c.sigma_sq * math.log2(c.p))


@_row("Lemma 9", "|xi| <= 3 s sqrt(ln(4T/p))", ("noise", "sub_gaussian"), _events(0))
def _lemma_9(x: Path, c: ProofConstants) -> Sides:
    # With the inflated sigmas, it is the noise model.
    sides: Sides = _noise_model(x, c)
    return sides


@_row(
    "Lemma 10",
    "gapmax_{T+1} <= Theorem 5's F, for tuned SGD",
    THEOREM_5,
    lambda chances: chances.tuned,
)
def _lemma_10(x: Path, c: ProofConstants) -> Sides:
    return Sides(x.gap_until_next, c.tuned_F, x.loss_size)


@_row("Lemma 13", "dmax_{T+1} <= D", (*NOISY, *CONVEX), _events(3))
def _lemma_13(x: Path, c: ProofConstants) -> Sides:
    return Sides(x.distance_until_next, c.D)


@_row(
    "Lemma 15",
    "M^ <= 8 max(dmax, eta) sqrt(v N + eta^2 (s0/gamma + s1)^2 v^2)",
    ("noise", *CONVEX),
    _events(1),
)
def _lemma_15(x: Path, c: ProofConstants) -> Sides:
    v = jnp.log2(60 * jnp.log2(6.0 * x.step.t) * math.log2(4 * c.T) / c.p)
    jump = c.eta * (c.s0 / c.gamma + c.s1)
    right = 8 * jnp.maximum(x.dmax, c.eta) * jnp.sqrt(v * x.N + (jump * v) ** 2)
    return Sides(x.M_hat, right, c.eta * x.dmax * x.step.t)


@_row("Lemma 16", "N <= eta^2 C", NOISY, _events(2))
def _lemma_16(x: Path, c: ProofConstants) -> Sides:
    size = TOLERANCE * x.step.t * (c.eta * x.gradient_size / c.gamma) ** 2
    return Sides(x.N, c.eta**2 * c.C, size)

"""Jobs whose metric has a known law, to test `rare_tail` against."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import optax_adasgd as oa


class Law(NamedTuple):
    """A job for `rare_tail`, P(metric > x), and how far float32 moves an atom."""

    job: tuple
    steps: int
    above: Callable
    rounding: float = 0.0

    def _at_least(self, x):
        return self.above(np.nextafter(x - self.rounding, -np.inf))

    def error(self, x, delta):
        """log10 of the true probability at x over delta; 0 within an atom."""
        most, least = self._at_least(x), self.above(x + self.rounding)
        return np.log10(np.clip(delta, least, most) / delta)

    def covers(self, interval, delta):
        """Whether the true quantile lies in the interval."""
        beyond = self.above(interval.upper + self.rounding)
        return bool(beyond <= delta < self._at_least(interval.lower))


class LargestDraw:
    def init(self, problem, params):
        return -jnp.inf

    def update(self, state, problem, step):
        return jnp.maximum(state, step.stochastic_gradient)

    def value(self, state, problem, params, steps):
        return state


def position(w):
    return w


FLAT, SUM = oa.Problem(lambda w: 0 * w, 0.0), optax.sgd(1.0)
BOWL = oa.problems.quadratic(np.ones(4), np.zeros(4))
# One row in ten adds 1 to w.
ROWS = oa.Problem.from_data(
    lambda w, x: -2 * w * x.mean(), 0.0, np.arange(50) % 10 == 3
)

LAWS = {
    "chi-squared": Law(
        (BOWL, optax.sgd(0.1), oa.oracles.gaussian(8**0.5), "final_loss"),
        25,
        stats.chi2(4, scale=0.01 * (1 - 0.81**25) / 0.19 / 2).sf,
    ),
    "sum of signs": Law(
        (FLAT, SUM, oa.oracles.signs(1.0), position),
        100,
        lambda x: stats.binom(100, 0.5).sf(np.floor((np.floor(x) + 100) / 2)),
    ),
    "sum of rows": Law(
        (ROWS, SUM, oa.oracles.minibatch(2), position), 50, stats.binom(100, 0.1).sf
    ),
    "largest Student t": Law(
        (FLAT, SUM, oa.oracles.student_t(2**0.5, df=3), LargestDraw()),
        50,
        lambda x: -np.expm1(50 * np.log1p(-stats.t(3).sf(x))),
    ),
}


def sum_of_t_draws(df, steps):
    """The law of a sum of Student t draws down to 1e-12, by convolution on a grid."""
    law, half = stats.t(df), 10_000
    reach = 3 * law.isf(1e-12 / steps) + 12 * law.std() * steps**0.5
    edges = (np.arange(half) + 0.5) * reach / half
    right = -np.diff(law.sf(edges), append=0)
    one = np.concatenate([right[::-1], [1 - 2 * right.sum()], right])

    def add(a, b):
        # An FFT would lose the small terms. What leaves the grid stays at its ends.
        wide = np.convolve(a, b)
        ends = wide[: half + 1].sum(), wide[-half - 1 :].sum()
        return np.concatenate([ends[:1], wide[half + 1 : -half - 1], ends[1:]])

    total = one
    for bit in f"{steps:b}"[1:]:
        total = add(total, total)
        total = add(total, one) if bit == "1" else total
    beyond = np.cumsum(total[::-1])[:half][::-1]
    job = FLAT, SUM, oa.oracles.student_t(2**0.5, df=df), position
    return Law(job, steps, lambda x: np.interp(x, edges, beyond, right=0))


def half_square(w, x):
    return jnp.mean((w - x) ** 2) / 2


@functools.cache
def after_one_epoch():
    """The atoms of w and their chances, over all ways to deal 6 ones to 16 batches."""
    w, dealt, ways = np.zeros(1), np.zeros(1), np.ones(1)
    for _ in range(16):
        w = np.concatenate([0.75 * w + k / 16 for k in range(5)])
        dealt = np.concatenate([dealt + k for k in range(5)])
        ways = np.concatenate([ways * math.comb(4, k) for k in range(5)])
        w, dealt, ways = (x[dealt <= 6] for x in (w, dealt, ways))
    w, ways = w[dealt == 6], ways[dealt == 6]
    return np.sort(w), ways[np.argsort(w)] / math.comb(64, 6)


def above_after_one_epoch(x):
    w, chances = after_one_epoch()
    tails = np.append(np.cumsum(chances[::-1])[::-1], 0)
    return tails[np.searchsorted(w, x, "right")]


def above_after_two_epochs(x):
    w, chances = after_one_epoch()
    return chances @ above_after_one_epoch(x - 0.75**16 * w)


SIX_ONES = oa.Problem.from_data(half_square, 0.0, 1.0 * (np.arange(64) < 6))
IN_EPOCHS = SIX_ONES, optax.sgd(0.25), oa.oracles.epochs(4), position
EPOCH_LAWS = {
    "one epoch": Law(IN_EPOCHS, 16, above_after_one_epoch, rounding=1e-6),
    "two epochs": Law(IN_EPOCHS, 32, above_after_two_epochs, rounding=1e-6),
}


class Failure(NamedTuple):
    """A job with a separate way to fail, and its true quantile at delta = 1e-6."""

    job: tuple
    steps: int
    truth: float


def one_bad_row(chance):
    """One of 10 steps draws it. If that is the last, w ends at about 1,000."""
    rows = np.random.default_rng(0).normal(size=round(10 / chance))
    rows[0] = 1e4
    problem = oa.Problem.from_data(half_square, 0.0, rows)
    job = problem, optax.sgd(0.1), oa.oracles.minibatch(1), position
    # The other nine rows add a normal. This holds while chance / 10 is above 1e-6.
    spread = 0.1 * math.sqrt(sum(0.81**k for k in range(1, 10)))
    return Failure(job, 10, 1000 + spread * stats.norm.isf(1e-5 / chance))


def bad_start(chance):
    """The metric rises with the start, but leaps where that is very low."""
    problem, edge = (
        oa.Problem(lambda w: 0 * w, jax.random.normal),
        stats.norm.ppf(chance),
    )
    job = problem, SUM, oa.oracles.exact(), lambda w: jnp.where(w < edge, 100 - w, w)
    return Failure(job, 1, 100 + stats.norm.isf(1e-6))


def dying_relus():
    """About 5 runs in a million lose all 26 units, and end at the loss mean(y^2)."""
    x = np.linspace(0.5, 1.5, 8)
    y = 2 * x + np.resize([0.5, -0.5], 8)

    def init(key):
        return tuple(jax.random.normal(key, (2, 26)) / 26**0.5)

    def loss(params, batch):
        (w, v), (x, y) = params, batch
        return jnp.mean((jax.nn.relu(jnp.outer(x, w)) @ v - y) ** 2)

    problem = oa.Problem.from_data(loss, init, (x, y))
    job = problem, optax.sgd(0.05), oa.oracles.minibatch(1), "final_loss"
    return Failure(job, 50, np.mean(y**2) * (1 - 1e-6))

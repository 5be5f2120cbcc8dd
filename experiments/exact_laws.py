"""Jobs whose metric has a known law, to test `rare_tail` against."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import optax_adasgd as oa


class Law(NamedTuple):
    """The arguments of `rare_tail`, and P(metric > x)."""

    job: tuple
    steps: int
    above: Callable

    def error(self, x, delta):
        """log10 of the true probability at x over delta; 0 within an atom."""
        most, least = self.above(np.nextafter(x, -np.inf)), self.above(x)
        return np.log10(np.clip(delta, least, most) / delta)

    def covers(self, interval, delta):
        """Whether the true quantile lies in the interval."""
        below = np.nextafter(interval.lower, -np.inf)
        return bool(self.above(interval.upper) <= delta < self.above(below))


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
        lambda x: stats.binom(100, 0.5).sf((np.floor(x) + 100) // 2),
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

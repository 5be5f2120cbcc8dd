"""The metric that follows inequalities along a run, in constant memory."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd._numerics import PyTree
from optax_adasgd.checks._constants import Table
from optax_adasgd.checks._inequalities import TOLERANCE, Inequality, Sides
from optax_adasgd.checks._running import Running
from optax_adasgd.checks._sharp_path import SharpPath
from optax_adasgd.engine import Internal, Step
from optax_adasgd.problems import Problem

# Squares of numbers below 1e-154 underflow, as a noiseless run's do in the end.
_UNDERFLOW = 1e-290


def _ratio(sides: Sides) -> jax.Array:
    """The left side, less the tolerance, over the right: above 1 is a violation."""
    left, right, size = sides
    excess = left - TOLERANCE * (size + jnp.maximum(left, 0)) - _UNDERFLOW
    ratio = jnp.where(right > 0, excess / right, jnp.where(excess <= 0, 0.0, jnp.inf))
    # A right side that overflowed claims nothing. Any other NaN counts against the run.
    return jnp.where(right == jnp.inf, 0.0, jnp.where(jnp.isnan(ratio), jnp.inf, ratio))


class _State(NamedTuple):
    own: dict[str, Any]
    memory: dict[str, Any]
    worst: dict[str, jax.Array]
    step: dict[str, jax.Array]


@dataclasses.dataclass(frozen=True)
class Follower(Internal):
    """A `Metric`: for each inequality, a run's largest ratio and the step of it."""

    rows: tuple[Inequality, ...]
    running: tuple[Running, ...]
    table: Table

    def init(self, problem: Problem, params: PyTree) -> _State:
        """See `Metric.init`."""
        own, zero = self.table.own(problem, params), jnp.zeros(())
        memory = {each.name: each.start() for each in self.running}
        names = [row.name for row in self.rows]
        worst = dict.fromkeys(
            names, jnp.full((), jnp.finfo(zero.dtype).min, zero.dtype)
        )
        first = dict.fromkeys(names, jnp.ones((), zero.dtype))
        return _State(own, memory, worst, first)

    def update(self, state: _State, problem: Problem, step: Step) -> _State:
        """See `Metric.update`."""
        constants = self.table.constants(state.own)
        path = SharpPath(constants, problem, step, self.running, state.memory)
        ratios = {row.name: _ratio(row.sides(path, constants)) for row in self.rows}
        so_far = jax.tree.map(jnp.maximum, state.worst, ratios)
        worst, at = {}, {}
        for row in self.rows:
            is_worse = ratios[row.name] > state.worst[row.name]
            for condition in row.given:
                if condition in so_far:
                    is_worse &= so_far[condition] <= 1
            worst[row.name] = jnp.where(
                is_worse, ratios[row.name], state.worst[row.name]
            )
            at[row.name] = jnp.where(is_worse, step.t, state.step[row.name])
        return _State(state.own, path.after, worst, at)

    def value(
        self, state: _State, problem: Problem, params: PyTree, steps: jax.Array
    ) -> dict[str, jax.Array]:
        """See `Metric.value`."""
        return {
            f"{row.name}/{part}": values[row.name]
            for row in self.rows
            for part, values in (("ratio", state.worst), ("step", state.step))
        }

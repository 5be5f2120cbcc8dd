"""The metric that follows inequalities along a run, in constant memory."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd._engine.runs import Internal, Step
from optax_adasgd._numerics import PyTree
from optax_adasgd.checks.lemmas._constants import ConstantsByStart
from optax_adasgd.checks.lemmas._inequalities import TOLERANCE, Inequality, Sides
from optax_adasgd.checks.lemmas._running import Running
from optax_adasgd.checks.lemmas._sharp_path import SharpPath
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
    """`worst` and `step` have an entry for each row: one kernel each, not forty."""

    own: dict[str, Any]
    memory: dict[str, Any]
    worst: jax.Array
    step: jax.Array


@dataclasses.dataclass(frozen=True)
class Follower(Internal):
    """A `Metric`: for each inequality, a run's largest ratio and the step of it."""

    rows: tuple[Inequality, ...]
    running: tuple[Running, ...]
    table: ConstantsByStart

    def init(self, problem: Problem, params: PyTree) -> _State:
        """See `Metric.init`."""
        memory = {each.name: each.start() for each in self.running}
        first = jnp.ones(len(self.rows))
        worst = jnp.full_like(first, jnp.finfo(first.dtype).min)
        return _State(self.table.own(problem, params), memory, worst, first)

    def update(self, state: _State, problem: Problem, step: Step) -> _State:
        """See `Metric.update`."""
        constants = self.table.constants(state.own)
        path = SharpPath(constants, problem, step, self.running, state.memory)
        sides = zip(*(row.sides(path, constants) for row in self.rows), strict=True)
        ratios = _ratio(Sides(*(jnp.array(side, float) for side in sides)))
        is_broken = jnp.maximum(state.worst, ratios) > 1
        is_given = np.array([[b.name in a.given for b in self.rows] for a in self.rows])
        is_excused = jnp.any(is_given & is_broken[None], axis=1)
        is_worse = (ratios > state.worst) & ~is_excused
        worst = jnp.where(is_worse, ratios, state.worst)
        at = jnp.where(is_worse, step.t.astype(float), state.step)
        return _State(state.own, path.after, worst, at)

    def value(
        self, state: _State, problem: Problem, params: PyTree, steps: jax.Array
    ) -> dict[str, jax.Array]:
        """See `Metric.value`."""
        return {
            f"{row.name}/{part}": values[index]
            for index, row in enumerate(self.rows)
            for part, values in (("ratio", state.worst), ("step", state.step))
        }

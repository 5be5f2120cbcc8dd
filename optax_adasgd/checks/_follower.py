"""The metric that follows inequalities along a run, in constant memory."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd._numerics import PyTree, Sum
from optax_adasgd.checks._inequalities import TOLERANCE, Inequality, Sides
from optax_adasgd.checks._path import Constants, Memory, Path
from optax_adasgd.engine import Internal, Step
from optax_adasgd.optimizers import adasgd
from optax_adasgd.problems import Problem, trained_part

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
    memory: Memory
    worst: dict[str, jax.Array]
    step: dict[str, jax.Array]


@dataclasses.dataclass(frozen=True)
class Follower(Internal):
    """A `Metric`: for each inequality, a run's largest ratio and the step of it."""

    rows: tuple[Inequality, ...]
    constants: Constants

    def _ratios(self, path: Path) -> dict[str, jax.Array]:
        ratios = {
            row.name: _ratio(row.sides(path, self.constants)) for row in self.rows
        }
        if "Lemma 9" in ratios:
            # Rows that need bounded noise are claims only while Lemma 9's event lasts.
            left = jnp.maximum(
                path.before.maxima.get("left", 0.0), ratios["Lemma 9"] > 1
            )
            path.after.maxima["left"] = left
            for row in self.rows:
                if "noise" in row.needs and row.events == 0:
                    ratios[row.name] = jnp.where(left > 0, -jnp.inf, ratios[row.name])
        return ratios

    def init(self, problem: Problem, params: PyTree) -> _State:
        """See `Metric.init`."""
        # A dry step shows which running quantities these rows read.
        part, zero = trained_part(problem, params), jnp.zeros(())
        state = adasgd(1.0).init(part)
        dry = Step(jnp.int32(1), params, zero, part, part, state, params, state)
        self._ratios(path := Path(self.constants, problem, dry, Memory({}, {})))
        memory = Memory(
            dict.fromkeys(path.after.sums, Sum(zero, zero)),
            dict.fromkeys(path.after.maxima, zero),
        )
        names = [row.name for row in self.rows]
        lowest = jnp.full((), jnp.finfo(zero.dtype).min)
        return _State(
            memory, dict.fromkeys(names, lowest), dict.fromkeys(names, zero + 1)
        )

    def update(self, state: _State, problem: Problem, step: Step) -> _State:
        """See `Metric.update`."""
        ratios = self._ratios(path := Path(self.constants, problem, step, state.memory))
        worst = jax.tree.map(jnp.maximum, state.worst, ratios)
        at = {
            name: jnp.where(worst[name] > state.worst[name], step.t, state.step[name])
            for name in worst
        }
        return _State(path.after, worst, at)

    def value(
        self, state: _State, problem: Problem, params: PyTree, steps: jax.Array
    ) -> dict[str, jax.Array]:
        """See `Metric.value`."""
        return {
            f"{row.name}/{part}": values[row.name]
            for row in self.rows
            for part, values in (("ratio", state.worst), ("step", state.step))
        }

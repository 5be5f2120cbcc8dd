"""One run: how it starts, steps and is measured. JAX traces all of this."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import NDArray

from optax_adasgd import _numerics, tracing
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine.traced._metrics import BuiltIn, Metric, Step
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Problem, start_of

# The name of the map from (seed, run, step) to draws. Results files record it, and it
# must change whenever `step_key` or a built-in oracle's draws do.
STREAM = "counter/1"


def seed_words(seed: int) -> NDArray[np.uint32]:
    """64 well-mixed bits from a seed of any size."""
    return np.random.SeedSequence(seed).generate_state(2).astype(np.uint32)


def step_key(words: jax.typing.ArrayLike, run: jax.Array, t: jax.Array) -> jax.Array:
    """The key of run `run` at step t. Step 0 is the run's starting point.

    Counter-based generators give independent streams for any distinct keys (Salmon et
    al., 2011), so the run and the step are simply added to the key's two words. That
    costs no call of the generator, and no two steps of a seed's runs share a key. It
    is a Philox key because `jax.random` is fastest with those on the CPU.
    """
    shift = jnp.where(jnp.arange(2) == 0, run.astype(jnp.uint32), t.astype(jnp.uint32))
    key: jax.Array = jax.random.wrap_key_data(shift + words, impl="philox4x32")
    return key


class Shared(NamedTuple):
    """What all runs have in common, and can change without a new compilation."""

    words: jax.Array | NDArray[np.uint32]
    point: Mapping[str, Any]


class Carry(NamedTuple):
    """All that a run remembers."""

    params: PyTree
    opt_state: PyTree
    metrics: list[PyTree]


class Reading(NamedTuple):
    """A run's metrics at one horizon, and whether it is still finite."""

    values: dict[str, jax.Array]
    finite: jax.Array


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """A problem, an optimizer, an oracle and metrics, as pure functions of one run.

    `optimizer` is a transformation, or a function from a sweep's point to one.
    """

    problem: Problem
    optimizer: (
        optax.GradientTransformation | Callable[..., optax.GradientTransformation]
    )
    oracle: Oracle
    metrics: Mapping[str, Metric]

    def _optimizer(self, shared: Shared) -> optax.GradientTransformation:
        make = self.optimizer
        return make if hasattr(make, "update") else make(**shared.point)

    def start(self, shared: Shared, run: jax.Array) -> Carry:
        """The carry at w_1."""
        params = start_of(self.problem, step_key(shared.words, run, jnp.uint32(0)))
        states = [metric.init(self.problem, params) for metric in self.metrics.values()]
        return Carry(params, self._optimizer(shared).init(params), states)

    def draw(
        self, shared: Shared, run: jax.Array, t: jax.Array, shapes: PyTree
    ) -> PyTree:
        """The randomness of step t, for parameters of these shapes."""
        key = step_key(shared.words, run, t)
        return self.oracle.draw(key, self.problem, shapes)

    def step(self, shared: Shared, t: jax.Array, carry: Carry, draw: PyTree) -> Carry:
        """From w_t to w_{t+1}."""
        problem, (params, opt_state, states) = self.problem, carry
        loss, gradient = jax.value_and_grad(tracing.mended(problem.loss))(params)
        noisy = self.oracle.apply(draw, problem, params, gradient)
        if not _numerics.same_shapes(noisy, params):
            raise ValueError(
                "oracle must return a gradient shaped like "
                f"{_numerics.shapes(params)}, got {_numerics.shapes(noisy)}."
            )
        updates, next_state = self._optimizer(shared).update(noisy, opt_state, params)
        next_params = optax.apply_updates(params, updates)
        step = Step(
            t, params, loss, gradient, noisy, opt_state, next_params, next_state
        )
        states = [
            metric.update(state, problem, step)
            for metric, state in zip(self.metrics.values(), states, strict=True)
        ]
        return Carry(next_params, next_state, states)

    def measure(self, t: jax.Array, carry: Carry) -> Reading:
        """The metrics at the horizon t, one scalar for each column of the results."""
        # No update makes an inf or a NaN finite again, so a look now misses nothing.
        finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(carry.params)]
        values = {}
        for (name, metric), state in zip(
            self.metrics.items(), carry.metrics, strict=True
        ):
            value = metric.value(state, self.problem, carry.params, t)
            parts = value if isinstance(value, Mapping) else {None: value}
            for key, part in parts.items():
                column = name if key is None else f"{name}/{key}"
                if column in values:
                    raise ValueError(f"metrics gives two results named {column!r}.")
                values[column] = _as_scalar(column, part)
            if isinstance(metric, BuiltIn):
                finite.append(jnp.isfinite(values[name]))
        return Reading(values, jnp.stack(finite).all())


def _as_scalar(name: str, value: PyTree) -> jax.Array:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | int | float)
    if not is_array or jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise ValueError(f"metric {name!r} must return a real scalar, got {value}.")
    return _numerics.widen(value).astype(jnp.result_type(float))

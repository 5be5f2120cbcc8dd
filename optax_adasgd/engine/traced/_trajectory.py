"""One run: how it starts, steps and is measured. JAX traces all of this."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import NDArray

from optax_adasgd import _numerics, oracles, problems
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine.traced import _numbers, _optimizer
from optax_adasgd.engine.traced._metrics import (
    BuiltIn,
    Internal,
    Metric,
    Step,
    may_read_truth,
    reads_steps,
)
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Problem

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


def second_key(words: jax.typing.ArrayLike, run: jax.Array, t: jax.Array) -> jax.Array:
    """A key apart from every step's: that of `train`, or at step 0 the optimizer's."""
    key = step_key(words, run, t.astype(jnp.uint32) + np.uint32(2**31))
    # With its rounds written out, Threefry makes a large mask faster than Philox does.
    own: jax.Array = jax.random.wrap_key_data(
        jax.random.key_data(key), impl="threefry2x32"
    )
    return own


class Shared(NamedTuple):
    """What all runs have in common, and can change without a new compilation."""

    words: jax.Array | NDArray[np.uint32]


class Carry(NamedTuple):
    """All that a run remembers. `params` is the whole model."""

    params: PyTree
    opt_state: PyTree
    metrics: list[PyTree]


class Draw(NamedTuple):
    """One step's randomness: the oracle's, and the key for `train` if there is one."""

    noise: PyTree
    key: jax.Array | None


class Reading(NamedTuple):
    """A run's metrics at one horizon, and whether it is still finite."""

    values: dict[str, jax.Array]
    finite: jax.Array


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """A problem, an optimizer, an oracle and metrics, as pure functions of one run.

    If there are `calls`, they stand in for the optimizer.
    """

    problem: Problem
    optimizer: optax.GradientTransformation
    oracle: Oracle
    metrics: Mapping[str, Metric]
    calls: _numbers.Calls | None = dataclasses.field(default=None, kw_only=True)

    def _transformation(self, calls: _numbers.Calls | None) -> Any:
        optimizer = calls.optimizer if calls else _optimizer.offering(self.optimizer)
        return problems.library_of(self.problem).adapt(optimizer)

    def run_like(self) -> PyTree:
        """The shape and dtype of what tells runs apart: here, a run's number."""
        return jax.ShapeDtypeStruct((), jnp.uint32)

    def start(self, shared: Shared, run: Any) -> Carry:
        """The carry at w_1."""
        zero = jnp.uint32(0)
        model = problems.start_of(self.problem, step_key(shared.words, run, zero))
        return self.begin(model, second_key(shared.words, run, zero))

    def begin(self, model: PyTree, key: jax.Array) -> Carry:
        """The carry at this model. `key` is for the optimizer's own keys."""
        problem = self.problem
        states = [
            metric.init(problem, _shown(metric, problem, model))
            for metric in self.metrics.values()
        ]
        params = problems.trained_part(problem, model)
        optimizer, on_trial = map(self._transformation, (self.calls, None))
        return Carry(model, _optimizer.init(optimizer, on_trial, params, key), states)

    def draw(self, shared: Shared, run: Any, t: jax.Array, shapes: PyTree) -> Draw:
        """The randomness of step t, for trained parameters of these shapes."""
        keys = functools.partial(step_key, shared.words, run)
        noise = oracles.draw_at(self.oracle, keys, t, self.problem, shapes)
        if not problems.trains_apart(self.problem):
            return Draw(noise, None)
        return Draw(noise, second_key(shared.words, run, t))

    def _answer(
        self,
        objective: problems.Objective,
        draw: Draw,
        params: PyTree,
        gradient: PyTree,
    ) -> PyTree:
        """The oracle's answer, given the gradient of the step's objective."""
        if isinstance(self.oracle, oracles.Batches):
            return gradient
        own = _numerics.copy((params, gradient))
        noisy = self.oracle.apply(draw.noise, objective.as_problem(), *own)
        if not _numerics.same_shapes(noisy, params):
            raise ValueError(
                "oracle must return a gradient shaped like "
                f"{_numerics.shapes(params)}, got {_numerics.shapes(noisy)}."
            )
        return noisy

    def transition(
        self,
        shared: Shared,
        t: jax.Array,
        carry: Carry,
        draw: Draw,
        *,
        with_truth: bool,
    ) -> Step:
        """From w_t to w_{t+1}. Without `with_truth`, loss and gradient may be None."""
        indices = draw.noise if isinstance(self.oracle, oracles.Batches) else None
        objective = problems.Objective(self.problem, carry.params, indices, draw.key)
        params = objective.params
        differentiate = jax.value_and_grad(objective.value_and_model, has_aux=True)
        (value, changed), gradient = differentiate(params)
        noisy = self._answer(objective, draw, params, gradient)

        def answer_at(point: PyTree) -> PyTree:
            return self._answer(
                objective, draw, point, jax.grad(objective.value)(point)
            )

        # A layer such as NNX's WeightNorm changes its parameters as it runs.
        current = params if changed is None else objective.part_of(changed)
        extra = _optimizer.extra_arguments(value, noisy, objective.value, answer_at)
        next_params, next_state = _optimizer.update(
            self._transformation(self.calls), noisy, carry.opt_state, current, extra
        )
        truth: Any = value, gradient
        if indices is not None or changed is not None:
            true_pair = jax.value_and_grad(objective.true_loss)
            truth = true_pair(params) if with_truth else (None, None)
        return Step(
            t=t,
            params=carry.params,
            loss=truth[0],
            gradient=truth[1],
            stochastic_gradient=noisy,
            opt_state=carry.opt_state,
            next_params=objective.whole(next_params, changed),
            next_opt_state=next_state,
        )

    def step(self, shared: Shared, t: jax.Array, carry: Carry, draw: Draw) -> Carry:
        """The carry after step t."""
        problem, metrics = self.problem, self.metrics.values()
        with_truth = any(map(may_read_truth, metrics))
        step = self.transition(shared, t, carry, draw, with_truth=with_truth)
        states = []
        for metric, state in zip(metrics, carry.metrics, strict=True):
            if not reads_steps(metric):
                states.append(state)
                continue
            own = _numerics.copy(step)._replace(
                params=_shown(metric, problem, step.params),
                next_params=_shown(metric, problem, step.next_params),
            )
            states.append(metric.update(state, problem, own))
        return Carry(step.next_params, step.next_opt_state, states)

    def measure(self, t: jax.Array, carry: Carry) -> Reading:
        """The metrics at the horizon t, one scalar for each column of the results."""
        # No update makes an inf or a NaN finite again, so a look now misses nothing.
        params = problems.trained_part(self.problem, carry.params)
        finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(params)]
        values = {}
        for (name, metric), state in zip(
            self.metrics.items(), carry.metrics, strict=True
        ):
            value = metric.value(
                state, self.problem, _shown(metric, self.problem, carry.params), t
            )
            parts = value if isinstance(value, Mapping) else {None: value}
            for key, part in parts.items():
                column = name if key is None else f"{name}/{key}"
                if column in values:
                    raise ValueError(f"metrics gives two results named {column!r}.")
                values[column] = _as_scalar(column, part)
            if isinstance(metric, BuiltIn):
                finite.append(jnp.isfinite(values[name]))
        return Reading(values, jnp.stack(finite).all())


def _shown(metric: Metric, problem: Problem, model: PyTree) -> PyTree:
    """A copy of the model for one metric, so that none can change what another sees."""
    if isinstance(metric, Internal):
        return _numerics.copy(model)
    return problems.library_of(problem).present(model)


def _as_scalar(name: str, value: PyTree) -> jax.Array:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | int | float)
    if not is_array or jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise ValueError(f"metric {name!r} must return a real scalar, got {value}.")
    return _numerics.widen(value).astype(jnp.result_type(float))

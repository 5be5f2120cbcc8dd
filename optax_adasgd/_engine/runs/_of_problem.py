"""The run of a `Problem`: each step is one gradient and one update of the optimizer."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, oracles, problems
from optax_adasgd._engine.runs import _optimizer, _stream
from optax_adasgd._engine.runs._run import (
    Carry,
    Draw,
    Mark,
    Reading,
    Run,
    Step,
    describe,
)
from optax_adasgd._jaxpr import user_code
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import Objective, Problem


def _stochastic_gradient(
    oracle: oracles.Oracle,
    objective: Objective,
    draw: Draw,
    params: PyTree,
    gradient: PyTree,
) -> PyTree:
    """Returns the oracle's answer, given the gradient of the step's objective."""
    if isinstance(oracle, oracles.Batches):
        return gradient
    own = _numerics.copy((params, gradient))
    with user_code("oracle.apply"):
        noisy = oracle.apply(draw.noise, objective.as_problem(), *own)
    if not _numerics.same_shapes(noisy, params):
        raise ValueError(
            "oracle must return a gradient shaped like "
            f"{_numerics.shapes(params)}, got {_numerics.shapes(noisy)}."
        )
    return noisy


def run_of_problem(
    problem: Problem,
    oracle: oracles.Oracle,
    optimizer: Any,
    mark: Mark,
    *,
    with_truth: bool,
) -> Run:
    """Returns a run with no metrics. Its carry's `rest` is the optimizer's state.

    Without `with_truth`, a `Step` may lack the loss and the gradient on all rows.
    """
    adapt = problems.library_of(problem).adapt
    offered = _optimizer.offering(optimizer)
    marked = adapt(mark(offered))
    on_trial = adapt(offered)
    parameters = functools.partial(problems.trained_part, problem)

    def start_from(model_key: jax.Array, optimizer_key: jax.Array) -> Carry:
        model = problems.start_of(problem, model_key)
        with user_code("optimizer.init"):
            state = _optimizer.init(marked, on_trial, parameters(model), optimizer_key)
        return Carry(model, state, [])

    def step(t: jax.Array, carry: Carry, draw: Draw) -> tuple[Carry, Step]:
        indices = draw.noise if isinstance(oracle, oracles.Batches) else None
        objective = Objective(problem, carry.model, indices, draw.key)
        answer = functools.partial(_stochastic_gradient, oracle, objective, draw)
        params = objective.params
        differentiate = jax.value_and_grad(objective.value_and_model, has_aux=True)
        with user_code("train" if problems.trains_apart(problem) else "loss"):
            (value, changed), gradient = differentiate(params)
        noisy = answer(params, gradient)

        def answer_at(point: PyTree) -> PyTree:
            return answer(point, jax.grad(objective.value)(point))

        # A layer such as NNX's WeightNorm changes its parameters as it runs.
        current = params if changed is None else objective.part_of(changed)
        extra = _optimizer.extra_arguments(value, noisy, objective.value, answer_at)
        with user_code("optimizer.update"):
            next_params, next_state, size = _optimizer.update(
                marked, noisy, carry.rest, current, extra
            )
        truth: Any = value, gradient
        if indices is not None or changed is not None:
            true_pair = jax.value_and_grad(objective.true_loss)
            truth = true_pair(params) if with_truth else (None, None)
        record = Step(
            t=t,
            params=carry.model,
            loss=truth[0],
            gradient=truth[1],
            stochastic_gradient=noisy,
            opt_state=carry.rest,
            next_params=objective.whole(next_params, changed),
            next_opt_state=next_state,
            step_size=size,
        )
        return Carry(record.next_params, next_state, carry.metrics), record

    def measure(
        t: jax.Array, carry: Carry, logs: Any, is_read: Sequence[bool] | None
    ) -> Reading:
        # No update makes an inf or a NaN finite again, so a look now misses nothing.
        failures = {
            f"params{jax.tree_util.keystr(path)}": ~jnp.isfinite(leaf).all()
            for path, leaf in jax.tree.leaves_with_path(parameters(carry.model))
        }
        return Reading({}, failures, [])

    return Run(
        start=functools.partial(_stream.start, start_from),
        draw=functools.partial(_stream.draw, problem, oracle),
        step=step,
        measure=measure,
        start_from=start_from,
        parameters=parameters,
        present=problems.library_of(problem).present,
        metadata=lambda shapes: describe(problems.describe(problem, shapes), oracle),
        optimizer=offered,
    )

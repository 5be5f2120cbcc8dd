"""The run of a `Loop`: each step is the user's own."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, oracles, problems
from optax_adasgd._engine.runs import _stream
from optax_adasgd._engine.runs._run import (
    Carry,
    Draw,
    Mark,
    Reading,
    Run,
    Step,
    describe,
)
from optax_adasgd._jaxpr import Use, input_uses, trace, user_code
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import Loop, Packed


def _is_inexact(leaf: Any) -> bool:
    """Whether an array holds real or complex floats."""
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


@jax.jit  # So that leaves of one shape are traced once. A model may have hundreds.
def _has_failed(was_finite: jax.Array, leaf: jax.Array) -> jax.Array:
    """Whether an entry that was finite at the start no longer is."""
    return (was_finite & ~jnp.isfinite(leaf)).any()


def _parameters(model: Packed) -> list[Any]:
    """Returns the floats of a loop's state, or all its arrays if it has no float."""
    leaves = jax.tree.leaves(model)
    return list(filter(_is_inexact, leaves)) or leaves


def _metadata(loop: Loop, oracle: oracles.Oracle, shapes: PyTree) -> dict[str, Any]:
    """Returns what a results file records of a loop and its oracle."""
    dimension = sum(leaf.size for leaf in shapes)
    known = {"name": loop.name, "kind": "loop", "dimension": dimension, "convex": False}
    return describe(known | dict.fromkeys(("smoothness", "minimum", "source")), oracle)


def _is_read_by(step: Callable[[Packed], Packed], model: Packed) -> list[bool]:
    """For each array of the state, whether `step` computes anything from it."""
    graph = trace(step, model)
    uses = input_uses(graph, [Use.KEPT] * len(graph.outputs))
    return [use == Use.READ for use in uses[len(graph.constants) :]]


def run_of_loop(
    loop: Loop, oracle: oracles.Oracle, optimizer: Any, mark: Mark, *, with_truth: bool
) -> Run:
    """Returns a run with no metrics. Its carry's model is the loop's whole state.

    The carry's `rest` tells which entries of the state were finite at the start.
    With `with_truth`, each `Step` has the loop's loss on all of its data.
    """
    marked = mark(optimizer)
    rows = problems.rows_of(loop)
    draw = functools.partial(_stream.draw, loop, oracle)

    def call_step(drawn: Draw, model: Packed, state: PyTree) -> tuple[PyTree, Any]:
        """The state and the logs after `state`, which is `model` unpacked."""
        assert drawn.key is not None
        indices = drawn.noise if isinstance(oracle, oracles.Batches) else None
        batch = None if rows is None else _numerics.copy(rows.batch(indices))
        with user_code("step"):
            result = loop.step(state, marked, batch, drawn.key)
        return problems.state_and_logs(loop, model, result)

    def trial_step(model: Packed, state: PyTree) -> PyTree:
        """A step that is traced only to learn what steps do to the state."""
        any_draw = draw(jnp.zeros(2, jnp.uint32), jnp.uint32(0), jnp.int32(1), ())
        return call_step(any_draw, model, state)[0]

    def start_from(model_key: jax.Array, optimizer_key: jax.Array) -> Carry:
        with user_code("init"):
            model = Packed.of(loop.init(model_key, marked))
        model = model.with_moving_numbers(functools.partial(trial_step, model))
        if not model.arrays:
            raise ValueError("init must return a state that holds an array.")
        watched = jax.tree.leaves(model) if loop.diverged is None else []
        finite = [jnp.isfinite(x) if _is_inexact(x) else None for x in watched]
        return Carry(model, finite, [])

    def step(t: jax.Array, carry: Carry, drawn: Draw) -> tuple[Carry, Step]:
        logs: dict[str, jax.Array] = {}

        def next_state(state: PyTree) -> PyTree:
            state, logged = call_step(drawn, carry.model, state)
            logs.update(logged)
            return state

        model = carry.model.after(next_state)
        loss: Any = None
        if with_truth and loop.loss is not None:
            loss = problems.whole_loss(loop, carry.model)
        record = Step(
            t=t,
            params=carry.model,
            loss=loss,
            gradient=None,
            stochastic_gradient=None,
            opt_state=None,
            next_params=model,
            next_opt_state=None,
            logs=logs if loop.has_aux else None,
        )
        return carry._replace(model=model), record

    def measure(
        t: jax.Array, carry: Carry, logs: Any, is_read: Sequence[bool] | None
    ) -> Reading:
        model: Packed = carry.model
        if loop.diverged is not None:
            with user_code("diverged"):
                verdict = problems.has_diverged(loop, model.unpacked())
            return Reading({}, {"diverged(state)": verdict}, [])
        if is_read is None:
            on_trial = functools.partial(trial_step, model)
            is_read = _is_read_by(lambda packed: packed.after(on_trial), model)
        failures = {}
        for (name, leaf), was_finite, counts in zip(
            model.named().items(), carry.rest, is_read, strict=True
        ):
            if counts and _is_inexact(leaf):
                # An array that began as integers was finite.
                was_finite = True if was_finite is None else was_finite
                failures[name] = _has_failed(was_finite, leaf)
        return Reading({}, failures, [])

    return Run(
        start=functools.partial(_stream.start, start_from),
        draw=draw,
        step=step,
        measure=measure,
        start_from=start_from,
        parameters=_parameters,
        present=Packed.unpacked,
        metadata=functools.partial(_metadata, loop, oracle),
        optimizer=optimizer,
        shows_optimizer=True,
    )

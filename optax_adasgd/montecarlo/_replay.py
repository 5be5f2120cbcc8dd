"""`replay`: one run of a simulation, with all its steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from optax_adasgd import _engine, _jaxpr, _numerics, _validate
from optax_adasgd._engine.runs import (
    Carry,
    Run,
    Step,
    as_users_know_it,
    maker,
    recorded_run,
    seed_words,
)
from optax_adasgd._numerics import PyTree
from optax_adasgd.montecarlo._arguments import Optimizer, check_optimizer, check_oracle
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem

# A compiled call cannot be interrupted, so unrecorded steps go in calls of this many.
_STEPS_PER_CALL = 64


def _debuggable(
    function: Callable[..., PyTree], *like: PyTree
) -> Callable[..., PyTree]:
    """Compiles `function`, unless JAX's debugging flags need it called as it is."""
    if jax.config.values["jax_disable_jit"]:
        return function
    flags = {"jax_debug_nans": np.isnan, "jax_debug_infs": np.isinf}
    tests = [test for flag, test in flags.items() if jax.config.values[flag]]
    graph = _jaxpr.trace_now(function, *like)
    is_cpu = _jaxpr.local_devices()[0].platform == "cpu"
    compiled = _jaxpr.as_function(graph, _engine.check_fits_here if is_cpu else None)

    def call(*args: PyTree) -> PyTree:
        with jax.debug_nans(False), jax.debug_infs(False):
            result = compiled(*args)
        floats = filter(_numerics.is_float, jax.tree.leaves(result) if tests else ())
        if any(test(np.asarray(leaf)).any() for leaf in floats for test in tests):
            with jax.disable_jit():  # So that JAX's error names the operation.
                function(*args)
        return result

    return call


@_jaxpr.shared_trace_scope()
def _steps_of(
    run: Run, traced: _engine.Traced, request: _engine.Request, *, every_step: bool
) -> Step:
    """Makes the run `request.first_run`, and stacks the steps that are asked for."""
    words = seed_words(request.seed)
    run_id = np.uint32(request.first_run)
    like = traced.carry
    t = np.int32(1)

    def settled(carry: Carry) -> PyTree:
        leaves = traced.as_carry(jax.tree.leaves(carry))
        pairs = zip(leaves, jax.tree.leaves(like), strict=True)
        leaves = [_numerics.weakened(x) if own.weak_type else x for x, own in pairs]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def start(words: Any, run_id: Any) -> PyTree:
        return settled(run.start(words, jnp.asarray(run_id)))

    def take(words: Any, run_id: Any, t: Any, carry: Carry) -> tuple[Carry, Any]:
        run_id = jnp.asarray(run_id)
        t = jnp.asarray(t)
        carry, step = run.step(t, carry, run.draw(words, run_id, t, traced.parameters))
        return settled(carry), step

    def skip(words: Any, run_id: Any, first: Any, stop: Any, carry: Carry) -> PyTree:
        def advance(t: Any, carry: Carry) -> Carry:
            return take(words, run_id, t, carry)[0]

        return jax.lax.fori_loop(first, stop, advance, carry)

    shapes = _jaxpr.trace_now(take, words, run_id, t, like).shapes[1]
    horizons: Any = (
        range(1, request.steps + 1) if every_step else request.horizons.tolist()
    )
    _engine.check_room(
        f"The replay of {len(horizons):,} steps",
        len(horizons) * _numerics.nbytes(shapes),
        "Choose fewer with record_at.",
    )

    first_carry = _debuggable(start, words, run_id)
    recorded = _debuggable(take, words, run_id, t, like)
    unrecorded: Any = (
        skip if every_step else _debuggable(skip, words, run_id, t, t, like)
    )
    carry = first_carry(words, run_id)
    done = 0
    columns: list[Any] = []
    for index, horizon in enumerate(horizons):
        for first in range(done + 1, horizon, _STEPS_PER_CALL):
            span = np.array([first, min(first + _STEPS_PER_CALL, horizon)], np.int32)
            carry = jax.block_until_ready(unrecorded(words, run_id, *span, carry))
        carry, step = recorded(words, run_id, np.int32(horizon), carry)
        leaves = list(map(_numerics.on_host, jax.tree.leaves(step)))
        done = horizon
        if not columns:
            columns = [np.empty((len(horizons), *x.shape), x.dtype) for x in leaves]
        for column, leaf in zip(columns, leaves, strict=True):
            column[index] = leaf

    likes, structure = jax.tree.flatten(shapes)
    columns = list(map(_numerics.with_keys, columns, likes))
    steps: Step = jax.tree.unflatten(structure, columns)
    return steps


@_engine.keeping_interrupts()
def replay(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    run: int,
    steps: int,
    seed: int = 0,
    record_at: ArrayLike | None = None,
) -> Step:
    """Repeats one run of `simulate`, and returns a record of its steps.

    Pass the same problem, optimizer, oracle and seed as to `simulate`. The numbers
    agree with those of `simulate` up to rounding errors, which a chaotic run magnifies.

    The run is made on the calling thread, so `jax.debug_nans`, `jax.disable_jit` and
    `jax.debug.print` work. Each recorded step costs a pass over all the problem's data.

    Args:
        problem: A `Problem` to minimize, or a `Loop` with your own training step.
        optimizer: An Optax transformation. A `Loop` may also take a dict or a tuple of
            them, or None.
        oracle: The source of randomness in the gradients, such as
            `oracles.minibatch(8)` or `oracles.gaussian(1.0)`. A `Loop` takes only
            `minibatch`, `epochs` or `exact`.
        run: The number of the run: its row in the results, plus their `first_run`.
        steps: The number of steps to take.
        seed: The seed that was passed to `simulate`.
        record_at: The numbers of the steps to record, counted from 1. By default, every
            step is recorded.

    Returns:
        A `Step` with the parameters, losses, gradients and optimizer states. The first
        axis of each array indexes the recorded steps.

    Raises:
        ValueError: If an argument is invalid, or the recorded steps would not fit in
            memory.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> problem = oa.problems.quadratic([1.0], [8.0])
        >>> job = problem, optax.sgd(0.5), oa.oracles.exact()
        >>> oa.replay(*job, run=0, steps=3).params[:, 0].tolist()
        [8.0, 4.0, 2.0]
    """
    run = _validate.whole("run", run, least=0, most=2**32 - 1)
    request = _engine.Request.checked(1, steps, seed, run, None)
    if record_at is not None:
        last = _engine.listed_steps(record_at, request.steps)[-1]
        request = _engine.Request.checked(1, last, seed, run, record_at)
    check_oracle(problem, oracle)
    check_optimizer("optimizer", optimizer, problem)
    with jax.transfer_guard("allow"):
        traced = _engine.trace_run(maker(problem, oracle, {}), optimizer)
        recorded = recorded_run(problem, oracle, optimizer)
        step = _steps_of(recorded, traced, request, every_step=record_at is None)
    if not isinstance(problem, Loop):
        return step
    before, after = (
        as_users_know_it(problem, x) for x in (step.params, step.next_params)
    )
    return step._replace(params=before, next_params=after)

"""Traces one `Run`. Mistakes in a user's functions surface here."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, _validate, _warn
from optax_adasgd._numerics import PyTree
from optax_adasgd.engine import _dependence
from optax_adasgd.engine._traced import Stages, Traced
from optax_adasgd.graph import (
    ConstantPool,
    Graph,
    Recorder,
    Use,
    are_the_same,
    input_uses,
    local_devices,
    new_trace_scope,
    own_settings,
    trace as graph_of,
    trace_afresh,
    watching_global_generators,
)
from optax_adasgd.runs import STREAM, Carry, Draw, MakeRun, Run, seed_words

# trace(function, *args) returns a graph, and shows its jaxpr to the run's `Recorder`.
_Trace: TypeAlias = Callable[..., Graph]
_STEP_NUMBER = jax.ShapeDtypeStruct((), jnp.int32)


def _step_graph(trace: _Trace, run: Run, carry: Carry, draw: Draw) -> Graph:
    """Traces a step, with the next carry and the logs as its outputs."""

    def step(t: jax.Array, carry: Carry, draw: Draw) -> tuple[Carry, dict[str, Any]]:
        carry, record = run.step(t, carry, draw)
        return carry, getattr(record, "logs", {})

    return trace(step, _STEP_NUMBER, carry, draw)


def _settled_step(
    trace: _Trace, run: Run, carry: Carry, draw: Draw
) -> tuple[Graph, Carry]:
    """Traces steps until the carry's types stop changing, as from 0 to a float."""

    def types(tree: PyTree) -> list[Any]:
        return [(leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(tree)]

    def settled(before: Any, after: Any) -> jax.ShapeDtypeStruct:
        # As under `jit`, a leaf is weakly typed for as long as steps leave it so.
        is_weak = before.weak_type and after.weak_type
        return jax.ShapeDtypeStruct(after.shape, after.dtype, weak_type=is_weak)

    for _ in range(2 * len(jax.tree.leaves(carry)) + 2):
        before, step = carry, _step_graph(trace, run, carry, draw)
        carry, _ = step.shapes
        if not _numerics.same_shapes(carry, before):
            break
        carry = jax.tree.map(settled, before, carry)
        if types(carry) == types(before):
            return step, carry
    raise ValueError(
        "The state of the optimizer and of each metric must keep its structure, shapes "
        f"and dtypes, but a step turned {before[1:]} into {carry[1:]}."
    )


def _measure_graph(
    trace: _Trace, run: Run, step: Graph, carry: Carry
) -> tuple[Graph, dict[str, Any]]:
    """Traces a measurement. Returns it with the `columns` and `causes` of `Traced`."""
    count, names = len(jax.tree.leaves(carry.model)), dict[str, Any]()
    others = len(step.outputs) - count
    uses = input_uses(step, [Use.KEPT] * count + [Use.NONE] * others)
    # The model's leaves follow the constants and t.
    is_read = [use == Use.READ for use in uses[len(step.constants) + 1 :][:count]]

    def measure(t: jax.Array, carry: Carry, logs: dict[str, jax.Array]) -> jax.Array:
        values, failures, columns = run.measure(t, carry, logs, is_read)
        names["columns"] = dict(zip(values, columns, strict=True))
        names["causes"] = tuple(failures)
        cause = jnp.zeros((), jnp.result_type(float))
        for number, has_failed in reversed(list(enumerate(failures.values(), 1))):
            cause = jnp.where(has_failed, number, cause)
        return jnp.stack([*values.values(), cause])

    return trace(measure, _STEP_NUMBER, carry, step.shapes[1]), names


def _with_kept_constants(graph: Graph, pool: ConstantPool) -> Graph:
    """Returns the graph with a snapshot of each array, or refuses one that it reads."""
    if any(map(_validate.is_traced, graph.constants)):
        raise ValueError(
            "A function of this job reads an array that is being traced, or was. Call "
            "no job under jit, and let init leave no array outside the state's leaves, "
            "as in a closure, a global or a static field."
        )
    for aval in (var.aval for var in graph.inputs):
        is_array = hasattr(aval, "dtype") and not _numerics.is_key(aval)
        if is_array and jax.dtypes.canonicalize_dtype(aval.dtype) != aval.dtype:
            raise ValueError(
                f"A function of this job reads or keeps a {aval.dtype} array of shape "
                f"{aval.shape} within jax.enable_x64(True), but the job runs without "
                "x64. Put the whole call within jax.enable_x64(True), or use 32-bit "
                "arrays."
            )
    with own_settings():
        constants = tuple(map(pool.keep, graph.constants))
    return dataclasses.replace(graph, constants=constants)


def _trace(
    make_run: MakeRun,
    optimizer: Any,
    recorder: Recorder,
    pool: ConstantPool,
    *,
    step_twice: bool = False,
) -> tuple[Traced, bool]:
    """Traces a run. The flag is False if a second trace of its step has differed."""
    fields: dict[str, Any] = {}
    step_repeats, words = True, seed_words(0)
    trace = functools.partial(graph_of, look_at=recorder.look_at)

    # `trace_afresh` may call this again, and nothing may keep its graphs alive.
    def trace_stages() -> Sequence[Graph]:
        nonlocal step_repeats
        run = make_run(optimizer, recorder.mark)
        start = trace(run.start, words, run.run_id)
        shapes = jax.eval_shape(run.parameters, start.shapes.model)
        draw = trace(
            lambda words, run_id, t: run.draw(words, run_id, t, shapes),
            *(words, run.run_id, _STEP_NUMBER),
        )
        step, carry = _settled_step(trace, run, start.shapes, draw.shapes)
        if step_twice:
            step_repeats = are_the_same(
                step, _step_graph(trace, run, carry, draw.shapes)
            )
        measure, names = _measure_graph(trace, run, step, carry)
        picking = trace(lambda carry: run.parameters(carry.model), carry)
        picked, parameters = set(picking.outputs), picking.shapes
        fields.update(
            names,
            run_id=run.run_id,
            carry=carry,
            parameters=parameters,
            is_parameter=tuple(var in picked for var in picking.arguments),
            logs=tuple(step.shapes[1]),
            metadata=run.metadata(parameters),
            optimizer_calls=recorder.calls,
        )
        return start, draw, step, measure

    try:
        graphs = trace_afresh(trace_stages)
    except NotImplementedError as error:
        if "threefry" not in str(error):
            raise
        raise ValueError(
            f"{error}, and runs get Philox keys. Convert the key first: "
            "jax.random.wrap_key_data(jax.random.bits(key, (2,), 'uint32'), "
            "impl='threefry2x32')."
        ) from error
    kept = Stages(*(_with_kept_constants(graph, pool) for graph in graphs))
    return Traced(kept, **fields), step_repeats


def _with_full_metadata(traced: Traced) -> Traced:
    """Adds to the run's own metadata what only the engine knows."""
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(traced.parameters)}
    metadata = {
        **traced.metadata,
        "dtype": " and ".join(sorted(dtypes)),
        "stream": STREAM,
        "platform": local_devices()[0].platform,
    }
    if higher := [name for name, x in traced.columns.items() if x.is_higher_better]:
        metadata["higher_is_better"] = higher
    if logs := [name for name, x in traced.columns.items() if x.is_log]:
        metadata["logs"] = logs
    if not _dependence.results_depend_on_the_run(traced):
        metadata["identical_runs"] = True
    return dataclasses.replace(traced, metadata=metadata)


def digest_of_new_trace(
    make_run: MakeRun,
    optimizer: Any,
    pool: ConstantPool,
    recorder: Recorder | None = None,
) -> str:
    """Traces a run, with no check of its purity, and returns its digest."""
    traced, _ = _trace(make_run, optimizer, recorder or Recorder(), pool)
    return traced.digest(traced.scalars)


@functools.lru_cache(maxsize=1024)
def _has_repeated(digest: str) -> threading.Event:
    """Returns a flag that is set once two traces in one call had this digest."""
    return threading.Event()


def trace_run(
    make_run: MakeRun, optimizer: Any, pool: ConstantPool | None = None
) -> Traced:
    """Traces a run from fresh caches, and warns if its functions are seen to be impure.

    Args:
        make_run: Makes the run.
        optimizer: The optimizer to make it with.
        pool: The arrays of other traces of the same call, to share with.
    """
    pool, recorder = pool or ConstantPool(), Recorder()
    with new_trace_scope():
        with watching_global_generators() as drawing:
            traced, step_repeats = _trace(
                make_run, optimizer, recorder, pool, step_twice=True
            )
        traced = _with_full_metadata(traced)
        digest = traced.digest(traced.scalars)
        if drawing:
            sign = f"{drawing[0]} moves the global generator of np.random or random"
        elif not step_repeats:
            sign = (
                "Two traces of the step differ, as when it updates a Python counter or "
                "draws from a NumPy generator"
            )
        # Tracing all of a run again is slow, so an earlier call's verdict stands.
        elif _has_repeated(digest).is_set():
            return traced
        elif digest == digest_of_new_trace(make_run, optimizer, pool, recorder):
            _has_repeated(digest).set()
            return traced
        else:
            sign = "Two traces of the job differ, as when init draws from np.random"
    _warn.warn(
        f"{sign}. Python side effects happen only during tracing, so all runs and "
        "steps will reuse the values of one trace. Keep changing values in the state, "
        "and draw random numbers with jax.random from the key that is passed in. "
        "optax_adasgd.audit compares a job with a plain Python loop."
    )
    return traced

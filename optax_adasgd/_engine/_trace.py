"""Traces one `Run`. Mistakes in a user's functions surface here."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd import _jaxpr, _numerics, _validate
from optax_adasgd._engine import _sharing
from optax_adasgd._engine._traced import Stages, Traced
from optax_adasgd._engine.runs import (
    STREAM,
    Carry,
    Draw,
    MakeRun,
    Mark,
    Run,
    seed_words,
    unmarked,
)
from optax_adasgd._jaxpr import AS_THREEFRY, ConstantPool, Graph, Recorder, Use
from optax_adasgd._numerics import PyTree
from optax_adasgd.results.files import Settings

_STEP_NUMBER = jax.ShapeDtypeStruct((), jnp.int32)
# What messages call the user's code in each stage.
_NAMES = Stages("init", "the oracle", "the step", "the loss or a metric")
_KEEP_IN_THE_STATE = (
    "Call no job under jit. If init makes the array from its key, keep it among the "
    "state's leaves, and not in a closure, a global or a static field."
)


class _LeakedArrayError(ValueError):
    """An array that was traced in one function is held outside its result."""


class _Tracer:
    """Traces functions, and tells whether a second trace repeats the first.

    Attributes:
        unrepeated: The names of the functions whose two traces differed.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._traces: list[tuple[Any, Graph]] = []
        self.unrepeated: list[str] = []

    def __call__(self, function: Callable[..., PyTree], *args: PyTree) -> Graph:
        jaxprs: list[Any] = []
        graph = _jaxpr.trace(function, *args, look_at=jaxprs.append)
        self._recorder.look_at(jaxprs[0])
        self._traces.append((jaxprs[0], graph))
        return graph

    def compare_last_two(self, name: str) -> None:
        """Notes `name` if they differ in more than having a stand-in optimizer."""
        graphs = []
        for jaxpr, graph in self._traces[-2:]:
            if any(isinstance(each, _jaxpr.Scalar) for each in graph.constants):
                graph = _jaxpr.from_jaxpr(jaxpr, has_scalars=False)
            graphs.append(graph)
        if not _jaxpr.are_the_same(*graphs):
            self.unrepeated.append(name)
        self._traces.clear()


def _step_graph(trace: _Tracer, run: Run, carry: Carry, draw: Draw) -> Graph:
    """Traces a step, with the next carry and the logs as its outputs."""

    def step(t: jax.Array, carry: Carry, draw: Draw) -> tuple[Carry, dict[str, Any]]:
        carry, record = run.step(t, carry, draw)
        return carry, record.logs or {}

    return trace(step, _STEP_NUMBER, carry, draw)


def _settled_step(
    trace: _Tracer, run: Run, carry: Carry, draw: Draw
) -> tuple[Graph, Carry]:
    """Traces steps until the carry's types stop changing, as from 0 to a float."""

    def types(tree: PyTree) -> list[Any]:
        return [(leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(tree)]

    def settled(before: Any, after: Any) -> jax.ShapeDtypeStruct:
        # As under `jit`, a leaf is weakly typed for as long as steps leave it so.
        is_weak = before.weak_type and after.weak_type
        return jax.ShapeDtypeStruct(after.shape, after.dtype, weak_type=is_weak)

    for _ in range(2 * len(jax.tree.leaves(carry)) + 2):
        before = carry
        step = _step_graph(trace, run, carry, draw)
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
    trace: _Tracer, run: Run, step: Graph, carry: Carry
) -> tuple[Graph, dict[str, Any]]:
    """Traces a measurement. Returns it with the `columns` and `causes` of `Traced`."""
    count = len(jax.tree.leaves(carry.model))
    names = dict[str, Any]()
    others = len(step.outputs) - count
    uses = _jaxpr.input_uses(step, [Use.KEPT] * count + [Use.NONE] * others)
    # The model's leaves follow the constants and t.
    is_read = [use == Use.READ for use in uses[len(step.constants) + 1 :][:count]]

    def measure(t: jax.Array, carry: Carry, logs: dict[str, jax.Array]) -> jax.Array:
        values, failures, columns = run.measure(t, carry, logs, is_read)
        names["columns"] = dict(zip(values, columns, strict=True))
        names["causes"] = tuple(failures)
        # The first that is true counts from 1, and with none the first is 0.
        first = jnp.argmax(jnp.stack([False, *failures.values()]))
        return jnp.stack([*values.values(), first.astype(jnp.result_type(float))])

    return trace(measure, _STEP_NUMBER, carry, step.shapes[1]), names


def _with_kept_constants(name: str, graph: Graph, pool: ConstantPool) -> Graph:
    """Returns the graph with a snapshot of each array, or refuses one that it reads."""
    if any(map(_validate.is_traced, graph.constants)):
        raise _LeakedArrayError(
            f"An array that {name} reads is being traced, or was. {_KEEP_IN_THE_STATE}"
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
    with _jaxpr.own_settings():
        constants = tuple(map(pool.keep, graph.constants))
    return dataclasses.replace(graph, constants=constants)


@contextlib.contextmanager
def _with_ways_out() -> Iterator[None]:
    """Turns two errors of JAX into ones that say what to do."""
    try:
        yield
    except jax.errors.UnexpectedTracerError as error:
        raise _LeakedArrayError(
            f"An array is read after its trace has ended. {_KEEP_IN_THE_STATE}"
        ) from error
    except NotImplementedError as error:
        if "threefry" not in str(error):
            raise
        raise ValueError(
            f"{error}, and runs get Philox keys. Convert the key first: {AS_THREEFRY}."
        ) from error


def _model_from(
    present: Callable[[PyTree], PyTree], structure: Any, leaves: Sequence[Any]
) -> PyTree:
    """Returns the model with these leaves, as users know it."""
    return present(jax.tree.unflatten(structure, leaves))


def _stages_of(
    run: Run, twin: Run, trace: _Tracer
) -> tuple[Stages[Graph], dict[str, Any]]:
    """Traces each function of `run`, and again of `twin`, which should be the same.

    Returns the graphs of `run`, and the fields of `Traced` that they show.
    """
    identity = seed_words(0), run.run_id
    # Both starts come first, so that neither resets a counter between the steps.
    twin_structure = trace(twin.start, *identity).structure
    start = trace(run.start, *identity)
    trace.compare_last_two(_NAMES.start)

    shapes = jax.eval_shape(run.parameters, start.shapes.model)

    def draw_at(words: Any, run_id: Any, t: jax.Array) -> Draw:
        return run.draw(words, run_id, t, shapes)

    trace(draw_at, *identity, _STEP_NUMBER)
    draw = trace(draw_at, *identity, _STEP_NUMBER)
    trace.compare_last_two(_NAMES.draw)

    step, carry = _settled_step(trace, run, start.shapes, draw.shapes)
    if trace.unrepeated:  # The twin's state may be built otherwise.
        twin = run
        twin_structure = start.structure
    # A loop's state may hold its optimizer, and users must get the real one back.
    twin_carry = twin_structure.unflatten(jax.tree.leaves(carry))
    _step_graph(trace, twin, twin_carry, draw.shapes)
    trace.compare_last_two(_NAMES.step)

    measure, fields = _measure_graph(trace, run, step, carry)
    _measure_graph(trace, twin, step, twin_carry)
    trace.compare_last_two(_NAMES.measure)

    picking = _jaxpr.trace(lambda carry: run.parameters(carry.model), carry)
    picked = set(picking.outputs)
    fields.update(
        run_id=run.run_id,
        carry=twin_carry,
        model_from=functools.partial(
            _model_from, run.present, jax.tree.structure(twin_carry.model)
        ),
        parameters=picking.shapes,
        is_parameter=tuple(var in picked for var in picking.arguments),
        logs=tuple(step.shapes[1]),
        metadata=run.metadata(picking.shapes),
    )
    return Stages(start, draw, step, measure), fields


def _trace(
    make_run: MakeRun, optimizer: Any, pool: ConstantPool, *, with_stand_in: bool
) -> tuple[Traced, str | None]:
    """Traces a run. Also returns a sign that it is impure or sees the stand-in."""
    recorder = Recorder()
    mark = recorder.mark if with_stand_in else unmarked
    fields: dict[str, Any] = {}
    unrepeated: list[str] = []

    # `trace_afresh` may call this again, and nothing may keep its graphs alive.
    def trace_stages() -> Sequence[Graph]:
        run = make_run(optimizer, mark)
        twin = make_run(optimizer, unmarked) if run.shows_optimizer else run
        trace = _Tracer(recorder)
        graphs, found = _stages_of(run, twin, trace)
        fields.update(found)
        unrepeated[:] = trace.unrepeated
        return graphs

    with (
        _jaxpr.new_trace_scope(),
        _with_ways_out(),
        _jaxpr.watching_global_generators() as drawing,
    ):
        graphs = _jaxpr.trace_afresh(trace_stages)
    named = zip(_NAMES, graphs, strict=True)
    kept = Stages(*(_with_kept_constants(name, graph, pool) for name, graph in named))
    calls = recorder.calls if with_stand_in else None
    sign = None
    if drawing:
        sign = f"{drawing[0]} moves the global generator of np.random or random"
    elif unrepeated:
        sign = (
            f"Two traces of {unrepeated[0]} differ, as when it updates a Python "
            "counter or draws from a NumPy generator"
        )
    return Traced(kept, optimizer_calls=calls, **fields), sign


def _with_full_metadata(traced: Traced) -> Traced:
    """Adds to the run's own metadata what only the engine knows."""
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(traced.parameters)}
    metadata: Settings = {
        **traced.metadata,
        "dtype": " and ".join(sorted(dtypes)),
        "stream": STREAM,
        "platform": _jaxpr.local_devices()[0].platform,
        "device_kind": _jaxpr.local_devices()[0].device_kind,
    }
    higher = [name for name, x in traced.columns.items() if x.is_higher_better]
    if higher:
        metadata["higher_is_better"] = higher
    logs = [name for name, x in traced.columns.items() if x.is_log]
    if logs:
        metadata["logs"] = logs
    if not _sharing.results_depend_on_the_run(traced):
        metadata["identical_runs"] = True
    return dataclasses.replace(traced, metadata=metadata)


def _trace_with_fitting_optimizer(
    make_run: MakeRun, optimizer: Any, pool: ConstantPool
) -> tuple[Traced, str | None]:
    """As `_trace`, with a stand-in optimizer unless the user's code can tell."""
    try:
        traced, sign = _trace(make_run, optimizer, pool, with_stand_in=True)
    except (AttributeError, KeyError, AssertionError):
        # It may have looked the optimizer up. A real fault raises again.
        return _trace(make_run, optimizer, pool, with_stand_in=False)
    if sign is None:
        return traced, None
    again, _ = _trace(make_run, optimizer, pool, with_stand_in=True)
    if again.digest(again.scalars) != traced.digest(traced.scalars):
        return traced, sign
    return _trace(make_run, optimizer, pool, with_stand_in=False)


def _with_concrete_closures(make_run: MakeRun) -> MakeRun:
    """Returns a maker of runs whose closures may hold arrays that need no key.

    While a start is traced, every array that it makes is a tracer, also one that it
    leaves in a closure of the state. Under `vmap` alone, only those that depend on the
    run are. So such a call supplies all of the carry but its leaves.
    """

    def make(optimizer: Any, mark: Mark) -> Run:
        run = make_run(optimizer, mark)
        one_run = jax.tree.map(lambda x: jnp.zeros((1, *x.shape), x.dtype), run.run_id)
        carries = jax.vmap(run.start, in_axes=(None, 0))(seed_words(0), one_run)
        structure = jax.tree.structure(carries)

        def start(words: Any, run_id: Any) -> PyTree:
            leaves = jax.tree.leaves(run.start(words, run_id))
            return jax.tree.unflatten(structure, leaves)

        return run._replace(start=start)

    return make


def trace_run(
    make_run: MakeRun,
    optimizer: Any,
    pool: ConstantPool | None = None,
    *,
    may_be_impure: bool = False,
) -> Traced:
    """Traces a run from fresh caches.

    Args:
        make_run: Makes the run.
        optimizer: The optimizer to make it with.
        pool: The arrays of other traces of the same call, to share with.
        may_be_impure: Whether to accept functions that are seen to be impure.
    """
    pool = pool or ConstantPool()
    try:
        traced, sign = _trace_with_fitting_optimizer(make_run, optimizer, pool)
    except _LeakedArrayError as leak:
        make_run = _with_concrete_closures(make_run)
        try:
            traced, sign = _trace_with_fitting_optimizer(make_run, optimizer, pool)
        except _LeakedArrayError:
            raise leak from None  # It names the function.
    if sign and not may_be_impure:
        raise ValueError(
            f"{sign}. Python side effects happen only during tracing, so all runs and "
            "steps would reuse the values of one trace. Keep changing values in the "
            "state, and draw random numbers with jax.random from the key that is "
            "passed in. optax_adasgd.audit compares such a job with a Python loop."
        )
    return _with_full_metadata(traced)

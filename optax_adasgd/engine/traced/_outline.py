"""The one trace of a run, from which all else about a job follows."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from optax_adasgd import _numerics, cpu
from optax_adasgd._numerics import PyTree, nbytes
from optax_adasgd.engine.traced import _idle_runs, _numbers
from optax_adasgd.engine.traced._run import Carry, Kind, Reading, Run, Shared
from optax_adasgd.graph import (
    Equation,
    Graph,
    Use,
    are_the_same,
    input_uses,
    is_all_known,
    largest_array,
    trace,
    trace_afresh,
    walk,
)

_T = TypeVar("_T")


class Stages(NamedTuple, Generic[_T]):
    """Something for each method of `Run` that becomes a graph."""

    start: _T
    draw: _T
    step: _T
    measure: _T


class Footprint(NamedTuple):
    """The bytes that one run needs.

    Attributes:
        params: Its parameters.
        carry: All that it remembers between steps.
        draw: One step's randomness.
        step: The largest array that a step computes.
        other: The largest array that its start or a measurement computes.
        shared: The constants that a step reads whole, and not only some rows of.
        has_matrices: Whether a parameter has more than one axis.
        has_small_products: Whether a step multiplies small matrices.
        is_known: Whether shortcuts are known to be right for all of a step.
    """

    params: int
    carry: int
    draw: int
    step: int
    other: int
    shared: int
    has_matrices: bool
    has_small_products: bool
    is_known: bool


@dataclasses.dataclass(frozen=True)
class Outline:
    """A trajectory as graphs. No Python function of the user's is called after this.

    Attributes:
        graphs: Each takes its constants, the leaves of `Shared`, and then the leaves of
            the other arguments of its method.
        run: The shapes and dtypes of what tells runs apart.
        carry: The shapes and dtypes that the carry settles on.
        logs: The names of the logs that a step returns after the carry.
        params: Those of the trained part of the model.
        columns: The kinds of the results, by their names.
        causes: The names of the leaves and metrics that can mark a run as diverged.
        calls: Those of the optimizer.
        step_repeats: False if a second trace of the step was made, and differed.
    """

    graphs: Stages[Graph]
    run: PyTree
    carry: Carry
    logs: tuple[str, ...]
    params: PyTree
    columns: dict[str, Kind]
    causes: tuple[str, ...]
    calls: _numbers.Calls
    step_repeats: bool

    def as_carry(self, leaves: Sequence[Any]) -> list[Any]:
        """Gives every leaf the dtype that it settles on, and no weak type."""
        pairs = zip(leaves, jax.tree.leaves(self.carry), strict=True)
        return [_as_type(leaf, like) for leaf, like in pairs]

    def for_cpu(self) -> "Outline":
        """The outline with the rewrites that pay on any CPU."""
        _, _, step, measure = self.graphs
        graphs = self.graphs._replace(
            step=cpu.rewrite_slow_kernels(step),
            measure=cpu.rewrite_slow_kernels(measure),
        )
        return dataclasses.replace(self, graphs=graphs)

    def safe_to_map(self, platform: str) -> "Outline":
        """The outline in a form that cannot hang under `vmap` where one run ends."""
        graphs = list(map(_idle_runs.guard_idle_runs, self.graphs))
        if platform == "cpu":
            graphs = list(map(cpu.one_matrix_at_a_time, graphs))
        return dataclasses.replace(self, graphs=Stages(*graphs))

    def for_own_loops(self, stepping_axis: int, axis: int) -> "Outline":
        """With the rewrites for XLA's own loops, given where the runs stand."""
        _, draw, step, measure = self.graphs
        # A step's last inputs are t, the carry and the draw.
        t = -1 - len(jax.tree.leaves(self.carry)) - len(draw.outputs)
        step = cpu.rewrite_small_step(step, t, products=stepping_axis == 0)
        measure = cpu.rewrite_with_rows_last(measure) if axis == 0 else measure
        graphs = self.graphs._replace(step=step, measure=measure)
        return dataclasses.replace(self, graphs=graphs)

    @property
    def footprint(self) -> Footprint:
        """The bytes per run."""
        start, draw, step, measure = self.graphs
        return Footprint(
            params=nbytes(self.params),
            carry=nbytes(self.carry),
            draw=nbytes(draw.shapes),
            step=_largest_array(step),
            other=max(_largest_array(start), _largest_array(measure)),
            shared=_read_whole(step),
            has_matrices=any(x.ndim > 1 for x in jax.tree.leaves(self.params)),
            has_small_products=any(map(cpu.is_small_product, step.equations)),
            is_known=is_all_known(step),
        )


def _as_type(leaf: Any, like: Any) -> Any:
    if not _numerics.is_key(like):
        return jnp.asarray(leaf, like.dtype)
    if leaf.dtype == like.dtype:
        return leaf
    # A loop's step may put its own key in the place of one from the start.
    return jax.random.wrap_key_data(jax.random.key_data(leaf), dtype=like.dtype)


def _per_run_equations(graph: Graph) -> Iterator[Equation]:
    """Those that depend on more than constants, such as a problem's data."""
    per_run = set(map(id, graph.arguments))
    for equation in graph.equations:
        if not per_run.isdisjoint(map(id, equation.inputs)):
            per_run.update(map(id, equation.outputs))
            yield equation
            for body in equation.bodies:
                yield from walk(body)


def _read_whole(graph: Graph) -> int:
    readers = (each for each in graph.equations if each.primitive.name != "gather")
    read = {id(atom) for equation in readers for atom in equation.inputs}
    constants = graph.inputs[: len(graph.constants)]
    return nbytes([var.aval for var in constants if id(var) in read and var.aval.shape])


def _largest_array(graph: Graph) -> int:
    return largest_array(_per_run_equations(graph))


def _types(tree: PyTree) -> list[Any]:
    return [(leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(tree)]


def _settled(before: Any, after: Any) -> jax.ShapeDtypeStruct:
    """A leaf's type after a step. As under `jit`, it is weak while steps keep it so."""
    is_weak = before.weak_type and after.weak_type
    return jax.ShapeDtypeStruct(after.shape, after.dtype, weak_type=is_weak)


def _settled_step(
    trajectory: Run, shared: Shared, t: PyTree, carry: Carry, draw: PyTree
) -> tuple[Graph, Carry]:
    """Traces steps until the carry's dtypes stop changing, as from 0 to a float."""
    for _ in range(2 * len(jax.tree.leaves(carry)) + 2):
        before = carry
        step = trace(trajectory.step, shared, t, before, draw)
        carry, _ = step.shapes
        if not _numerics.same_shapes(carry, before):
            break
        carry = jax.tree.map(_settled, before, carry)
        if _types(carry) == _types(before):
            return step, carry
    raise ValueError(
        "The state of the optimizer and of each metric must keep its structure, shapes "
        f"and dtypes, but a step turned {before[1:]} into {carry[1:]}."
    )


def _is_read(step: Graph, shared: Shared, carry: Carry) -> list[bool]:
    """For each leaf of the model, whether the next model is computed from it."""
    count = len(jax.tree.leaves(carry.model))
    others = len(step.outputs) - count
    uses = input_uses(step, [Use.KEPT] * count + [Use.NONE] * others)
    first = len(step.constants) + len(shared) + 1
    return [use == Use.READ for use in uses[first : first + count]]


def _as_row(reading: Reading) -> jax.Array:
    """The values, and then the number of the first failure from 1, or 0 for none."""
    cause = jnp.zeros((), jnp.result_type(float))
    for number, has_failed in reversed(list(enumerate(reading.failures.values(), 1))):
        cause = jnp.where(has_failed, number, cause)
    return jnp.stack([*reading.values.values(), cause])


def outline(trajectory: Run, shared: Shared, *, repeat: bool = False) -> Outline:
    """Traces one run, and with `repeat` its step twice. Mistakes surface here."""
    t = jax.ShapeDtypeStruct((), jnp.int32)
    # What the trace finds out beside the graphs.
    found: dict[str, Any] = {}

    def measure(
        is_read: list[bool], shared: Shared, t: jax.Array, carry: Carry, logs: Any
    ) -> jax.Array:
        reading = trajectory.measure(t, carry, logs, is_read)
        found["columns"] = dict(zip(reading.values, reading.kinds, strict=True))
        found["causes"] = tuple(reading.failures)
        return _as_row(reading)

    def trained(carry: Carry) -> PyTree:
        return jax.eval_shape(trajectory.moving_part, carry.model)

    def trace_all() -> Sequence[Graph]:
        run, calls = (
            trajectory.identity_like(),
            _numbers.Calls(trajectory.transformation),
        )
        recorded = trajectory.using(calls.optimizer)
        start = trace(recorded.start, shared, run)
        draw_for = functools.partial(trajectory.draw, shapes=trained(start.shapes))
        draw = trace(draw_for, shared, run, t)
        step, carry = _settled_step(recorded, shared, t, start.shapes, draw.shapes)
        _, logs = step.shapes
        found["step_repeats"] = not repeat or are_the_same(
            step, trace(recorded.step, shared, t, carry, draw.shapes)
        )
        found.update(
            run=run, calls=calls, carry=carry, logs=tuple(logs), params=trained(carry)
        )
        for_reads = functools.partial(measure, _is_read(step, shared, carry))
        return start, draw, step, trace(for_reads, shared, t, carry, logs)

    try:
        graphs = Stages(*trace_afresh(trace_all))
    except NotImplementedError as error:
        if "threefry" not in str(error):
            raise
        raise ValueError(
            f"{error}, and runs get Philox keys. Convert the key first: "
            "jax.random.wrap_key_data(jax.random.bits(key, (2,), 'uint32'), "
            "impl='threefry2x32')."
        ) from error
    return Outline(graphs, **found)

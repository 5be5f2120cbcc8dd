"""`jax.vmap`, with the run axis kept last in every intermediate array.

With runs last, a CPU's vector lanes hold different runs, and even a sum over sixteen
parameters vectorizes. `jax.vmap(in_axes=-1)` does not give that: it moves the axis to
the front at the first operation whose operands differ in shape. So the equations of one
run's graph are mapped one by one, in the way of JAX's guide to custom interpreters.

That is right only for primitives that do not care which of their operands are mapped.
A graph with any other goes to `jax.vmap` whole.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from optax_adasgd import _jaxpr
from optax_adasgd._jaxpr import BINARY, UNARY, Equation, Graph

_T = TypeVar("_T")

# An equation's one result for all runs, or None if the rule does not cover it. The runs
# are the last axis of the result, and of any value with one more axis than in a run.
Rule: TypeAlias = Callable[[Equation, list[Any]], Any]

# `jax.vmap` is tested to map these rightly along the last axis. Not every rule does:
# that of a bitcast between widths takes the run axis for its own. Any other primitive
# gets its runs first, which is the form that JAX's users exercise.
_MAPPED_IN_PLACE = (
    UNARY
    | {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax"}
    | {"argmin", "dot_general", "transpose", "squeeze", "slice", "split", "rev", "pad"}
    | {"gather", "dynamic_slice", "random_wrap", "random_unwrap"}
)


class _Mapped(NamedTuple):
    """An array with an axis for the runs. All runs share any other value."""

    array: Any


def _plain(value: Any) -> Any:
    """Returns the array of a value, mapped or not."""
    return value.array if isinstance(value, _Mapped) else value


def _spread(value: Any, shape: tuple[int, ...], runs: int) -> Any:
    """Broadcasts a scalar, or an array of the same rank, to (*shape, runs)."""
    if isinstance(value, _Mapped):
        axes = (*range(value.array.ndim - 1), len(shape))
    else:
        axes = tuple(range(jnp.ndim(value)))
    return jax.lax.broadcast_in_dim(_plain(value), (*shape, runs), axes)


def _first_run(array: Any, axis: int) -> Any:
    """Drops the run axis of an array that is the same in all runs."""
    return jax.lax.index_in_dim(array, 0, axis % array.ndim, keepdims=False)


def _vmap(equation: Equation, values: list[Any], axis: int) -> Sequence[Any]:
    """Evaluates one equation with `jax.vmap`, with the runs moved to `axis` for it."""
    axes = [axis if isinstance(value, _Mapped) else None for value in values]
    arrays = [
        jnp.moveaxis(value.array, -1, axis) if isinstance(value, _Mapped) else value
        for value in values
    ]
    apply = functools.partial(_jaxpr.bind, equation)
    return [jnp.moveaxis(x, axis, -1) for x in jax.vmap(apply, (axes,), axis)(arrays)]


def _control_flow(
    runs: int, rule: Rule | None, equation: Equation, values: list[Any]
) -> Sequence[Any]:
    """Evaluates a loop or a cond. Outputs that are proved to be shared stay so."""
    varying = _jaxpr.varying_results(equation, [isinstance(x, _Mapped) for x in values])
    shared = [not varies for varies in varying]
    at = equation.captured  # Where a cond has its index.
    if equation.primitive.name == "cond" and not isinstance(values[at], _Mapped):
        index = values[at]
        operands = [*values[:at], *values[at + 1 :]]
        branches = [
            functools.partial(_with_runs_last, body, runs, operands, shared, rule)
            for body in equation.bodies
        ]
        results = jax.lax.switch(index, branches)
    else:
        pairs = zip(_vmap(equation, values, 0), varying, strict=True)
        results = [x if varies else _first_run(x, -1) for x, varies in pairs]
    pairs = zip(results, varying, strict=True)
    return [_Mapped(x) if varies else x for x, varies in pairs]


def _apply(
    runs: int, rule: Rule | None, equation: Equation, values: list[Any]
) -> Sequence[Any]:
    """Evaluates one equation for all runs, and keeps the run axis last."""
    if not any(isinstance(value, _Mapped) for value in values):
        return _jaxpr.bind(equation, values)
    if rule and (result := rule(equation, list(map(_plain, values)))) is not None:
        return [_Mapped(result)]
    name = equation.primitive.name
    params = equation.params
    first = _plain(values[0])
    if name == "optimization_barrier":  # What all runs share stays shared.
        passed = _jaxpr.bind(equation, list(map(_plain, values)))
        pairs = zip(values, passed, strict=True)
        return [_Mapped(new) if isinstance(old, _Mapped) else new for old, new in pairs]
    outputs: Sequence[Any]
    if name in BINARY:
        shape = equation.outputs[0].aval.shape
        outputs = _jaxpr.bind(equation, [_spread(x, shape, runs) for x in values])
    elif name == "reshape" and params["dimensions"] is None:
        outputs = [first.reshape(*params["new_sizes"], runs)]
    elif name == "broadcast_in_dim":
        shape = params["shape"]
        axes = params["broadcast_dimensions"]
        outputs = [jax.lax.broadcast_in_dim(first, (*shape, runs), (*axes, len(shape)))]
    elif name == "dynamic_slice" and not any(
        isinstance(x, _Mapped) for x in values[1:]
    ):
        starts = [*values[1:], jnp.zeros_like(values[1])]
        sizes = {**params, "slice_sizes": (*params["slice_sizes"], runs)}
        outputs = _jaxpr.bind(equation._replace(params=sizes), [first, *starts])
    elif name == "concatenate":
        parts = zip(values, equation.inputs, strict=True)
        spread = [_spread(value, atom.aval.shape, runs) for value, atom in parts]
        outputs = _jaxpr.bind(equation, spread)
    elif equation.bodies:
        return _control_flow(runs, rule, equation, values)
    else:
        outputs = _vmap(equation, values, -1 if name in _MAPPED_IN_PLACE else 0)
    return [_Mapped(output) for output in outputs]


def vmap_or_loop(graph: Graph, function: Callable[[Any], _T]) -> Callable[[Any], _T]:
    """Maps `function`, which evaluates `graph`; by a loop where `vmap` would differ."""
    if _jaxpr.needs_a_loop(graph):
        return functools.partial(jax.lax.map, function)
    return jax.vmap(function)


def _with_runs_last(
    graph: Graph, runs: int, inputs: list[Any], shared: list[bool], rule: Rule | None
) -> list[Any]:
    """`map_runs` for a graph of known operations, with the runs last."""
    outputs = _jaxpr.evaluate(graph, inputs, functools.partial(_apply, runs, rule))
    results = []
    for value, atom, is_shared in zip(outputs, graph.outputs, shared, strict=True):
        if not is_shared:
            value = _spread(value, atom.aval.shape, runs)
        elif isinstance(value, _Mapped):
            value = _first_run(value.array, -1)
        results.append(value)
    return results


def _with_vmap(
    graph: Graph, axis: int, runs: int, inputs: list[Any], shared: list[bool]
) -> list[Any]:
    """`map_runs` for any graph, with the runs first while it is evaluated."""
    own = {
        index: jnp.moveaxis(x.array, axis, 0)
        for index, x in enumerate(inputs)
        if isinstance(x, _Mapped)
    }

    def one_run(given: tuple[dict[int, Any], Any]) -> list[Any]:
        return _jaxpr.evaluate(
            graph, [given[0].get(i, x) for i, x in enumerate(inputs)]
        )

    # The empty array tells the number of runs, in case that no input has them.
    outputs = vmap_or_loop(graph, one_run)((own, jnp.zeros((runs, 0))))
    passed_on = {
        id(var): x
        for var, x in zip(graph.inputs, inputs, strict=True)
        if not isinstance(x, _Mapped)
    }
    results = []
    for value, atom, is_shared in zip(outputs, graph.outputs, shared, strict=True):
        if not is_shared:
            results.append(jnp.moveaxis(value, 0, axis))
        elif id(atom) in passed_on:
            results.append(passed_on[id(atom)])
        else:
            results.append(_first_run(value, 0))
    return results


def map_runs(
    graph: Graph,
    axis: int,
    runs: int,
    inputs: Sequence[Any],
    varying: Sequence[bool] = (),
    rule: Rule | None = None,
) -> list[Any]:
    """Evaluates a graph for each run.

    Args:
        graph: What one run computes.
        axis: Where the runs are in the inputs and the outputs, 0 or -1.
        runs: How many they are.
        inputs: The graph's inputs. All runs share those that have no extra axis.
        varying: For the first outputs, whether they can differ between the runs. Those
            that cannot are returned with no run axis.
        rule: A faster way for some equations, if the runs are last.
    """
    values = [
        _Mapped(x) if jnp.ndim(x) > var.aval.ndim else x
        for var, x in zip(graph.inputs, inputs, strict=True)
    ]
    shared = [not x for x in varying] + [False] * (len(graph.outputs) - len(varying))
    if axis == 0 or not _jaxpr.is_all_known(graph):
        return _with_vmap(graph, axis, runs, values, shared)
    return _with_runs_last(graph, runs, values, shared, rule)

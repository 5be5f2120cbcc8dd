"""Makes a new graph from an old one, with some equations computed in another way."""

import dataclasses
import itertools
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_adasgd._jaxpr import _graph, _trace
from optax_adasgd._jaxpr._graph import (
    Apply,
    Atom,
    Equation,
    Graph,
    Location,
    Scalar,
    Var,
)
from optax_adasgd._jaxpr._known import is_known


def _like(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    """Returns the shapes and dtypes of these variables."""
    avals = (var.aval for var in variables)
    return [
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals
    ]


def takes_only_arrays(graph: Graph) -> bool:
    """Whether a graph can be `retraced`. The body of a loop may take a reference."""
    return all(type(var.aval) is jax.core.ShapedArray for var in graph.inputs)


def retraced(graph: Graph, function: Callable[..., list[Any]]) -> Graph:
    """Traces `function`, which takes all inputs of `graph`, as its replacement."""
    with jax.debug_key_reuse(False):
        new = _trace.trace(function, *_like(graph.inputs))
    assert not new.constants, "A rule must make its arrays with JAX, not NumPy."
    return dataclasses.replace(
        new, constants=graph.constants, structure=graph.structure
    )


def equations_within(equation: Equation) -> Iterator[Equation]:
    """Yields all equations in an equation's bodies and jaxpr parameters."""
    for inner in (*equation.bodies, *_trace.graphs_in(equation.params)):
        yield from _trace.nested_equations(inner)


def replace_equations(
    graph: Graph, covers: Callable[[Equation], bool], rule: Apply
) -> Graph:
    """Returns the graph with `rule` in place of each equation that it `covers`.

    That includes equations in the bodies of control flow, and in closed jaxprs that a
    primitive holds as parameters, as `custom_linear_solve` does.
    """
    if not any(map(covers, _trace.nested_equations(graph))):
        return graph

    def in_parameter(value: Any) -> Any:
        if isinstance(value, tuple) and any(_trace.graphs_in(value)):
            items = list(map(in_parameter, value))
            return value._make(items) if hasattr(value, "_make") else tuple(items)
        if not isinstance(value, core.ClosedJaxpr):
            return value
        old = _trace.from_jaxpr(value)
        new = replace_equations(old, covers, rule)
        if new is old:
            return value
        make_jaxpr = jax.make_jaxpr(lambda *args: _graph.call_graph(new, args))
        return make_jaxpr(*_like(new.arguments))

    def apply(equation: Equation, values: list[Any]) -> Sequence[Any]:
        inside_replaced = equation._replace(
            bodies=tuple(replace_equations(b, covers, rule) for b in equation.bodies),
            params={key: in_parameter(x) for key, x in equation.params.items()},
        )
        return (rule if covers(equation) else _graph.bind)(inside_replaced, values)

    return retraced(graph, lambda *inputs: _graph.evaluate(graph, inputs, apply))


def with_floats_as_scalars(
    graph: Graph,
    chosen: Container[Location] | None = None,
) -> Graph:
    """Turns float literals into further constants, each a `Scalar`.

    Args:
        graph: The graph. Its own constants keep their places.
        chosen: The locations that an earlier call has given to those literals that
            are to be turned. By default, all are.
    """
    numbers = itertools.count()
    variables: list[Var] = []
    scalars: list[Scalar] = []

    def turned(atom: Atom) -> Atom:
        if isinstance(atom, Var) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):
            return atom
        location = "float", next(numbers)
        if chosen is not None and location not in chosen:
            return atom
        scalars.append(Scalar(location, np.array(atom.val, atom.aval.dtype)[()]))
        variables.append(Var(atom.aval))
        return variables[-1]

    def in_equation(equation: Equation) -> Equation:
        if not is_known(equation):
            return equation
        inputs = tuple(map(turned, equation.inputs))
        first_new = len(variables)
        bodies = list(map(in_graph, equation.bodies))
        new = tuple(variables[first_new:])
        return equation._replace(
            inputs=(*new, *inputs),
            bodies=tuple(dataclasses.replace(x, inputs=new + x.inputs) for x in bodies),
            captured=len(new) + equation.captured,
        )

    def in_graph(part: Graph) -> Graph:
        equations = tuple(map(in_equation, part.equations))
        outputs = tuple(map(turned, part.outputs))
        return dataclasses.replace(part, equations=equations, outputs=outputs)

    rewritten = in_graph(graph)
    for_constants = graph.inputs[: len(graph.constants)]
    return dataclasses.replace(
        rewritten,
        inputs=(*for_constants, *variables, *graph.arguments),
        constants=(*graph.constants, *scalars),
    )

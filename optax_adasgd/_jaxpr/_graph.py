"""A jaxpr with its calls inlined, its dead code dropped and its arrays as inputs."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax

from optax_adasgd._numerics import PyTree, nbytes

Location: TypeAlias = tuple[int | str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Var:
    """A value in a graph. `aval` has its shape and dtype."""

    aval: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Scalar:
    """A number that points may differ in, such as a learning rate, as a constant.

    Attributes:
        location: Where it stood: the index of the optimizer's call, and then the way
            through that call's jaxpr.
        value: The scalar.
    """

    location: Location
    value: Any


Atom: TypeAlias = Any  # A `Var`, or a jaxpr's `Literal` of one number.


class Equation(NamedTuple):
    """One application of a primitive, as in a jaxpr.

    Attributes:
        primitive: As in a jaxpr.
        params: As in a jaxpr, but for those that became `bodies`.
        inputs: The operands, after `captured` constants that every body takes first.
        outputs: The results.
        context: The settings under which it was traced, which it must be lowered with.
        effects: As in a jaxpr.
        bodies: The graphs of a scan, a while loop or a cond.
        captured: See `inputs`.
    """

    primitive: Any
    params: Mapping[str, Any]
    inputs: tuple[Atom, ...]
    outputs: tuple[Var, ...]
    context: Any
    effects: Any
    bodies: tuple["Graph", ...] = ()
    captured: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """A traced function: a jaxpr with calls inlined, and with its arrays as inputs.

    Nothing differentiates a graph, so it needs no custom derivatives. The arrays that
    the function read are set apart, so that programs take them as arguments, and other
    arrays of the same shapes need no new compilation.

    Attributes:
        inputs: One for each constant, then one for each leaf of the arguments.
        equations: What the outputs and the side effects depend on, in order.
        outputs: The leaves of the result.
        constants: The arrays that the function read.
        structure: The tree structure of the result.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_adasgd._jaxpr import trace
        >>> weights = jnp.array([1.0, 2.0])
        >>> graph = trace(jax.jit(lambda x: jnp.sum(weights * x)), jnp.zeros(2))
        >>> [equation.primitive.name for equation in graph.equations]
        ['mul', 'reduce_sum']
        >>> print(*evaluate(graph, [*graph.constants, jnp.ones(2)]))
        3.0
    """

    inputs: tuple[Var, ...]
    equations: tuple[Equation, ...]
    outputs: tuple[Atom, ...]
    constants: tuple[Any, ...] = ()
    structure: Any = None

    @property
    def arguments(self) -> tuple[Var, ...]:
        """The inputs that are not constants."""
        return self.inputs[len(self.constants) :]

    @property
    def shapes(self) -> PyTree:
        """The shapes and dtypes of the result."""
        leaves = (
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type)
            for a in (atom.aval for atom in self.outputs)
        )
        return jax.tree.unflatten(self.structure, leaves)


def walk(graph: Graph) -> Iterator[Equation]:
    """Yields every equation of a graph, those in the bodies of control flow too."""
    for equation in graph.equations:
        yield equation
        for body in equation.bodies:
            yield from walk(body)


def with_atoms(
    graph: Graph,
    atom: Callable[[Atom], Atom],
    change: Callable[[Equation], Equation] = lambda equation: equation,
) -> Graph:
    """Applies `atom` to each value of a graph, and `change` to each equation."""
    equations = (
        change(equation)._replace(
            inputs=tuple(map(atom, equation.inputs)),
            outputs=tuple(map(atom, equation.outputs)),
            bodies=tuple(with_atoms(body, atom, change) for body in equation.bodies),
        )
        for equation in graph.equations
    )
    return dataclasses.replace(
        graph,
        inputs=tuple(map(atom, graph.inputs)),
        equations=tuple(equations),
        outputs=tuple(map(atom, graph.outputs)),
    )


def largest_array(equations: Iterable[Equation]) -> int:
    """Returns the most bytes that one of these equations outputs."""
    sizes = (
        nbytes([var.aval for var in equation.outputs if hasattr(var.aval, "dtype")])
        for equation in equations
    )
    return max(sizes, default=0)


def _work_of(equation: Equation) -> float:
    """Estimates the multiply-adds of one equation."""
    name = equation.primitive.name
    params = equation.params
    if equation.bodies:
        return float(params.get("length", 1) * sum(map(multiply_adds, equation.bodies)))
    size = sum(getattr(var.aval, "size", 0) for var in equation.outputs)
    if name == "dot_general":
        shape = equation.inputs[0].aval.shape
        summed = params["dimension_numbers"][0][0]
        return float(size * math.prod(shape[axis] for axis in summed))
    if name == "conv_general_dilated":
        kernel = equation.inputs[1].aval
        out = params["dimension_numbers"][1][0]
        return float(size * kernel.size / max(1, kernel.shape[out]))
    return float(size)


def multiply_adds(graph: Graph) -> float:
    """Estimates the multiply-adds of one evaluation of a graph."""
    return sum(map(_work_of, graph.equations))


Apply: TypeAlias = Callable[[Equation, list[Any]], Sequence[Any]]


def scan_layout(equation: Equation) -> tuple[int, int]:
    """Returns where a scan's carried inputs begin, and how many they are."""
    (body,) = equation.bodies
    # By their ranks, since the parameters that count these differ between JAX versions.
    inputs = zip(equation.inputs, body.inputs, strict=True)
    outputs = zip(equation.outputs, body.outputs, strict=True)
    first_scanned = sum(outer.aval.ndim == inner.aval.ndim for outer, inner in inputs)
    carried = sum(outer.aval.ndim == inner.aval.ndim for outer, inner in outputs)
    return first_scanned - carried, carried


def _scan(equation: Equation, values: list[Any], apply: Apply) -> Sequence[Any]:
    """Evaluates a scan equation with `lax.scan`."""
    (body,) = equation.bodies
    first_carried, carried = scan_layout(equation)
    first_scanned = first_carried + carried

    def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        results = evaluate(body, [*values[:first_carried], *carry, *items], apply)
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = jax.lax.scan(
        step, values[first_carried:first_scanned], values[first_scanned:], **options
    )
    return [*carry, *stacked]


def while_operands(
    equation: Equation, values: list[Any]
) -> tuple[list[Any], list[Any], list[Any]]:
    """Splits a while loop's inputs: its test's constants, its body's, and the carry."""
    captured = values[: equation.captured]
    operands = values[equation.captured :]
    split = equation.params["cond_nconsts"]
    first_carried = split + equation.params["body_nconsts"]
    return (
        [*captured, *operands[:split]],
        [*captured, *operands[split:first_carried]],
        operands[first_carried:],
    )


def _while(equation: Equation, values: list[Any], apply: Apply) -> Sequence[Any]:
    """Evaluates a while equation with `lax.while_loop`."""
    test, body = equation.bodies
    for_test, for_body, start = while_operands(equation, values)
    return jax.lax.while_loop(
        lambda carry: evaluate(test, [*for_test, *carry], apply)[0],
        lambda carry: evaluate(body, [*for_body, *carry], apply),
        start,
    )


def _cond(equation: Equation, values: list[Any], apply: Apply) -> Sequence[Any]:
    """Evaluates a cond equation with `lax.switch`."""
    captured = values[: equation.captured]
    index, *operands = values[equation.captured :]
    branches = [
        lambda body=body: evaluate(body, [*captured, *operands], apply)
        for body in equation.bodies
    ]
    results: list[Any] = jax.lax.switch(index, branches)
    return results


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}


def bind(
    equation: Equation, values: list[Any], in_bodies: Apply | None = None
) -> Sequence[Any]:
    """Evaluates one equation. `in_bodies` evaluates those in its control flow."""
    primitive = equation.primitive
    with equation.context.manager:
        if equation.bodies:
            return _CONTROL_FLOW[primitive.name](equation, values, in_bodies or bind)
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def evaluate(graph: Graph, inputs: Sequence[Any], apply: Apply = bind) -> list[Any]:
    """Evaluates a graph, like `eval_jaxpr`. `apply` evaluates each equation."""
    values = dict(zip(graph.inputs, inputs, strict=True))

    def read(atom: Atom) -> Any:
        return values[atom] if isinstance(atom, Var) else atom.val

    for equation in graph.equations:
        results = apply(equation, [read(atom) for atom in equation.inputs])
        values.update(zip(equation.outputs, results, strict=True))
    return [read(atom) for atom in graph.outputs]


def constant_values(graph: Graph) -> list[Any]:
    """Returns the arrays and numbers of a graph's constants."""
    return [x.value if isinstance(x, Scalar) else x for x in graph.constants]


def call_graph(
    graph: Graph, arguments: Sequence[Any], apply: Apply = bind
) -> list[Any]:
    """Evaluates a graph for these arguments, with its own constants."""
    return evaluate(graph, [*constant_values(graph), *arguments], apply)

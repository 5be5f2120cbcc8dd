"""Traces a Python function, and turns its jaxpr into a `Graph`."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_adasgd._jaxpr import _masks
from optax_adasgd._jaxpr._graph import Atom, Equation, Graph, Location, Scalar, Var
from optax_adasgd._numerics import PyTree

# The first release with Philox keys, which the random stream is defined by.
_OLDEST_JAX = (0, 10, 2)

# Calls that only wrap a body, and the parameter that holds it. A graph is never
# differentiated, so a custom derivative has done its work by now.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_BODY_PARAMS = ("jaxpr", "cond_jaxpr", "body_jaxpr", "branches")
# How the name of a function under `with_scalars` starts.
_MARK = "optax_adasgd_scalars_"
_CALLERS_MESH: contextvars.ContextVar[Any] = contextvars.ContextVar(
    "callers_mesh", default=None
)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Sets aside the caller's mesh, `disable_jit` and guard against transfers.

    No trace is whole without `jit`, and moving arrays is what the engine is asked for.
    """
    if jax.__version_info__ < _OLDEST_JAX:
        needed = ".".join(map(str, _OLDEST_JAX))
        raise ImportError(
            f"Problems, simulations and checks need JAX {needed} or later, and this is "
            f"{jax.__version__}. The optimizers and the bounds run on it. "
            f'To upgrade, run: pip install "jax>={needed}"'
        )
    mesh = jax.sharding.get_abstract_mesh()
    token = _CALLERS_MESH.set(callers_mesh() if mesh.empty else mesh)
    try:
        with jax.set_mesh(None), jax.disable_jit(False), jax.transfer_guard("allow"):
            yield
    finally:
        _CALLERS_MESH.reset(token)


def callers_mesh() -> Any:
    """Returns the abstract mesh that `own_settings` has set aside, if any."""
    return _CALLERS_MESH.get()


def local_devices() -> list[Any]:
    """Returns this process's devices, or the one that `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def _bodies(name: str, params: Any) -> Sequence[Any]:
    """Returns the jaxprs of control flow that `bind` can put together again."""
    if name == "scan":
        return [params["jaxpr"]]
    # Under `vmap`, a loop may have a condition for each element.
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape == ():
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    # The branches of `platform_dependent` are chosen when lowering, not by `switch`.
    if name == "cond" and params.get("branches_platforms") is None:
        return list(params["branches"])
    return []


def parts(eqn: Any) -> tuple[Sequence[Any], Mapping[str, Any]]:
    """Splits an equation's parameters into the jaxprs to look into, and the rest."""
    name = eqn.primitive.name
    params = eqn.params
    if name in _CALLS:
        return [params[_CALLS[name]]], {}
    bodies = _bodies(name, params)
    if bodies:
        return bodies, {k: v for k, v in params.items() if k not in _BODY_PARAMS}
    return [], params


def with_scalars(call: int, function: Callable[..., PyTree]) -> Any:
    """Wraps `function`, so that in a graph each of its scalars is a `Scalar`."""

    def marked(*args: PyTree) -> PyTree:
        return function(*args)

    marked.__name__ = f"{_MARK}{call}"
    return jax.jit(marked)


def is_marked(eqn: Any) -> bool:
    """Whether an equation of a jaxpr calls a function under `with_scalars`."""
    return str(eqn.params.get("name")).startswith(_MARK)


def _is_a_scalar(aval: Any) -> bool:
    """Whether a constant of this type becomes a `Scalar` under `with_scalars`."""
    return getattr(aval, "shape", None) == () and jnp.issubdtype(aval.dtype, jnp.number)


def _at(location: Location | None, *more: int | str) -> Location | None:
    """Extends a location. Outside `with_scalars` there is none, so None stays."""
    return None if location is None else (*location, *more)


def _location_within(
    eqn: Any, location: Location | None, index: int
) -> Location | None:
    """Returns the location of the jaxpr with this index within an equation."""
    if is_marked(eqn):
        return (int(eqn.params["name"].removeprefix(_MARK)),)
    # A jitted function gets its settings as arguments. Its own literals stay in place,
    # where XLA can fold them.
    return None if eqn.primitive.name == "jit" else _at(location, "in", index)


def _live(equations: list[Equation], outputs: list[Atom]) -> tuple[Any, set[int]]:
    """Drops dead equations. Also returns the ids of all values that are still read."""
    needed = set(map(id, outputs))
    live = []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(map(id, equation.outputs)):
            live.append(equation)
            needed.update(map(id, equation.inputs))
    return tuple(reversed(live)), needed


def _behind_a_barrier(
    eqn: Any, operands: list[Atom], equations: list[Equation]
) -> list[Atom]:
    """Returns a call's operands; for `remat`, behind a barrier, as JAX lowers it.

    Without one, XLA would see that the backward pass repeats the forward one, and keep
    the arrays of the first after all.
    """
    if eqn.primitive.name != "remat2" or not eqn.params["differentiated"]:
        return operands
    flags = np.broadcast_to(eqn.params["prevent_cse"], len(operands))
    passed = {
        id(atom): (atom, Var(atom.aval))
        for atom, flag in zip(operands, flags, strict=True)
        if flag and isinstance(atom, Var) and type(atom.aval) is jax.core.ShapedArray
    }
    if passed:
        inputs, outputs = zip(*passed.values(), strict=True)
        barrier = jax.lax.optimization_barrier_p
        equations.append(Equation(barrier, {}, inputs, outputs, eqn.ctx, frozenset()))
    return [passed[id(atom)][1] if id(atom) in passed else atom for atom in operands]


class _Builder:
    """Flattens a jaxpr and those within it, and gathers their arrays."""

    def __init__(self, has_scalars: bool) -> None:
        self._has_scalars = has_scalars
        self._constants: dict[int, tuple[Var, Any]] = {}

    def _constant(self, array: Any, aval: Any, location: Location | None) -> Var:
        """Returns the variable that stands for an array, one for each array."""
        if location is not None and _is_a_scalar(aval):
            array = Scalar(location, array)
        if id(array) not in self._constants:
            self._constants[id(array)] = Var(aval), array
        return self._constants[id(array)][0]

    def _inline(
        self,
        closed: Any,
        inputs: Sequence[Atom],
        equations: list[Equation],
        location: Location | None,
    ) -> list[Atom]:
        """Appends a jaxpr's equations, with calls inlined. Returns its outputs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        location = location if self._has_scalars else None
        atoms: dict[Any, Atom] = dict(zip(jaxpr.invars, inputs, strict=True))
        for index, var in enumerate(jaxpr.constvars):
            array = closed.consts[index]
            place = _at(location, "constant", index)
            atoms[var] = self._constant(array, jax.typeof(array), place)

        def read(atom: Any, *place: int | str) -> Atom:
            if not isinstance(atom, core.Literal):
                return atoms[atom]
            is_scalar = np.ndim(atom.val) == 0 and not isinstance(atom.val, jax.Array)
            if is_scalar and (location is None or not _is_a_scalar(atom.aval)):
                return atom
            return self._constant(atom.val, atom.aval, _at(location, *place))

        for index, eqn in enumerate(jaxpr.eqns):
            operands = [read(atom, index, i) for i, atom in enumerate(eqn.invars)]
            if eqn.primitive.name in _CALLS:
                inner = _location_within(eqn, _at(location, index), 0)
                operands = _behind_a_barrier(eqn, operands, equations)
                results = self._inline(parts(eqn)[0][0], operands, equations, inner)
            else:
                equations.append(self._equation(eqn, operands, _at(location, index)))
                results = list(equations[-1].outputs)
            atoms.update(zip(eqn.outvars, results, strict=True))
        return [read(atom, "output", i) for i, atom in enumerate(jaxpr.outvars)]

    def _equation(
        self, eqn: Any, operands: list[Atom], location: Location | None
    ) -> Equation:
        """Converts one equation. Its bodies take their constants as inputs."""
        inner, params = parts(eqn)
        graphs = [
            self.graph(x, _location_within(eqn, location, i))
            for i, x in enumerate(inner)
        ]
        captured = dict.fromkeys(
            var for graph in graphs for var in graph.inputs[: len(graph.constants)]
        )
        bodies = tuple(
            Graph((*captured, *graph.arguments), graph.equations, graph.outputs)
            for graph in graphs
        )
        return Equation(
            eqn.primitive,
            params,
            (*captured, *operands),
            tuple(Var(var.aval) for var in eqn.outvars),
            eqn.ctx,
            eqn.effects,
            bodies,
            len(captured),
        )

    def graph(self, closed: Any, location: Location | None = None) -> Graph:
        """Converts a jaxpr, and drops what its outputs do not depend on."""
        arguments = [Var(var.aval) for var in getattr(closed, "jaxpr", closed).invars]
        equations: list[Equation] = []
        outputs = self._inline(closed, arguments, equations, location)
        live, needed = _live(_masks.as_selections(equations), outputs)
        read = {v: array for v, array in self._constants.values() if id(v) in needed}
        return Graph((*read, *arguments), live, tuple(outputs), tuple(read.values()))


def from_jaxpr(closed: Any, *, has_scalars: bool = True) -> Graph:
    """Returns a jaxpr's graph. Without `has_scalars`, it ignores `with_scalars`."""
    return _Builder(has_scalars).graph(closed)


def jaxprs_in(value: Any) -> Iterator[Any]:
    """Yields the jaxprs among an equation's parameters."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield value
    elif isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from jaxprs_in(item)


def graphs_in(value: Any) -> Iterator[Graph]:
    """Yields the graphs of the jaxprs among an equation's parameters."""
    return map(from_jaxpr, jaxprs_in(value))


def nested(graph: Graph) -> Iterator[Graph]:
    """Yields a graph and all graphs within it, be they bodies or parameters."""
    yield graph
    for equation in graph.equations:
        for inner in (*equation.bodies, *graphs_in(equation.params)):
            yield from nested(inner)


def nested_equations(graph: Graph) -> Iterator[Equation]:
    """Yields the equations of a graph and of all graphs within it."""
    return (equation for each in nested(graph) for equation in each.equations)


def lowered(closed: Any) -> Any:
    """Returns a jaxpr with JAX's high-level primitives written out.

    Under JAX's upgrade flags, even `relu` is one, and holds Python objects.
    """
    has_tracers = any(isinstance(x, jax.core.Tracer) for x in closed.consts)
    if has_tracers or not closed.jaxpr.is_high:
        return closed
    return jax.jit(core.jaxpr_as_fun(closed)).trace(*closed.in_avals).lojax.jaxpr


def trace(
    function: Callable[..., PyTree],
    *args: PyTree,
    look_at: Callable[[Any], None] = lambda jaxpr: None,
) -> Graph:
    """Returns the graph of `function` for such arguments. See also `trace_afresh`.

    `look_at` is called with the jaxpr that the graph is made from.
    """
    # JAX remembers a function object's trace, so it gets a new one.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    closed = lowered(closed)
    look_at(closed)
    return dataclasses.replace(from_jaxpr(closed), structure=jax.tree.structure(shapes))

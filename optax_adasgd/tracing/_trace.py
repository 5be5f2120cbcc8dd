"""From a Python function to its graph."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from optax_adasgd._numerics import PyTree
from optax_adasgd.tracing._graph import Atom, Equation, Graph, Var

# The first release with Philox keys, which the random stream is defined by.
_OLDEST_JAX = (0, 10, 2)

# Calls that only wrap a body, and the parameter that holds it. A graph is never
# differentiated, so a custom derivative has done its work by now.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_BODY_PARAMS = ("jaxpr", "cond_jaxpr", "body_jaxpr", "branches")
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
    """The abstract mesh that `own_settings` has set aside, if any."""
    return _CALLERS_MESH.get()


def devices() -> list[Any]:
    """This process's devices, or the one that `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def _bodies(name: str, params: Any) -> Sequence[Any]:
    """The jaxprs of control flow that `bind` can put together again."""
    if name == "scan":
        return [params["jaxpr"]]
    # Under `vmap`, a loop may have a condition for each element.
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape == ():
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    # The branches of `platform_dependent` are chosen when lowering, not by `switch`.
    if name == "cond" and params.get("branches_platforms") is None:
        return list(params["branches"])
    return []


def _live(equations: list[Equation], outputs: list[Atom]) -> tuple[Any, set[int]]:
    """The equations that matter, and the ids of all that they and `outputs` read."""
    needed, live = set(map(id, outputs)), []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(map(id, equation.outputs)):
            live.append(equation)
            needed.update(map(id, equation.inputs))
    return tuple(reversed(live)), needed


class _Builder:
    """Flattens a jaxpr and those within it, and gathers their arrays."""

    def __init__(self) -> None:
        self._constants: dict[int, tuple[Var, Any]] = {}

    def _constant(self, array: Any) -> Var:
        if id(array) not in self._constants:
            self._constants[id(array)] = Var(jax.typeof(array)), array
        return self._constants[id(array)][0]

    def _inline(
        self, closed: Any, inputs: Sequence[Atom], equations: list[Equation]
    ) -> list[Atom]:
        jaxpr = getattr(closed, "jaxpr", closed)
        atoms: dict[Any, Atom] = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = map(self._constant, getattr(closed, "consts", ()))
        atoms.update(zip(jaxpr.constvars, constants, strict=True))

        def read(atom: Any) -> Atom:
            if not isinstance(atom, core.Literal):
                return atoms[atom]
            is_scalar = np.ndim(atom.val) == 0 and not isinstance(atom.val, jax.Array)
            return atom if is_scalar else self._constant(atom.val)

        for eqn in jaxpr.eqns:
            operands = [read(atom) for atom in eqn.invars]
            if eqn.primitive.name in _CALLS:
                body = eqn.params[_CALLS[eqn.primitive.name]]
                results = self._inline(body, operands, equations)
            else:
                equations.append(self._equation(eqn, operands))
                results = list(equations[-1].outputs)
            atoms.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: Any, operands: list[Atom]) -> Equation:
        params = eqn.params
        graphs = [self.graph(body) for body in _bodies(eqn.primitive.name, params)]
        if graphs:
            params = {k: v for k, v in params.items() if k not in _BODY_PARAMS}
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

    def graph(self, closed: Any) -> Graph:
        arguments = [Var(var.aval) for var in getattr(closed, "jaxpr", closed).invars]
        equations: list[Equation] = []
        outputs = self._inline(closed, arguments, equations)
        live, needed = _live(equations, outputs)
        read = {v: array for v, array in self._constants.values() if id(v) in needed}
        return Graph((*read, *arguments), live, tuple(outputs), tuple(read.values()))


def from_jaxpr(closed: Any) -> Graph:
    """The graph of a jaxpr."""
    return _Builder().graph(closed)


def graphs_in(value: Any) -> Iterator[Graph]:
    """The graphs of the jaxprs among an equation's parameters."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield from_jaxpr(value)
    elif isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from graphs_in(item)


def nested(graph: Graph) -> Iterator[Graph]:
    """The graph and all within it, be they bodies or parameters."""
    yield graph
    for equation in graph.equations:
        for inner in (*equation.bodies, *graphs_in(equation.params)):
            yield from nested(inner)


def trace(function: Callable[..., PyTree], *args: PyTree) -> Graph:
    """The graph of `function` for arguments of these shapes. See also `fresh`."""
    # JAX remembers a function object's trace, so it gets a new one.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    return dataclasses.replace(from_jaxpr(closed), structure=jax.tree.structure(shapes))

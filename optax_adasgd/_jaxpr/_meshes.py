"""Turns a graph that was traced for a mesh into one for a single device.

The engine gives each device whole runs. A sharding says where an array lies and not
what it holds, so it can be left out.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend import core

from optax_adasgd import _numerics
from optax_adasgd._jaxpr import _graph, _trace
from optax_adasgd._jaxpr._graph import Atom, Equation, Graph, Var

_T = TypeVar("_T")

_ONLY_PLACE = ("reshard", "sharding_constraint")
_SHARDINGS = ("sharding", "out_sharding")


def with_a_mesh_if_needed(make: Callable[[], _T]) -> _T:
    """Calls `make` with no mesh, or if that fails, with the caller's axes."""
    try:
        return make()
    # JAX and Flax miss a mesh in many ways. Any other cause raises again.
    except Exception:
        mesh = _trace.callers_mesh()
        if mesh is None:
            raise
    with jax.sharding.use_abstract_mesh(mesh):
        return make()


def _is_on_a_mesh(aval: Any) -> bool:
    """Whether a value's type names a mesh."""
    return isinstance(aval, jax.core.ShapedArray) and not aval.sharding.mesh.empty


def has_a_mesh(graph: Graph) -> bool:
    """Whether the type of any value in a graph names a mesh."""
    made = (var for equation in _graph.walk(graph) for var in equation.outputs)
    return any(_is_on_a_mesh(var.aval) for var in (*graph.inputs, *made))


@dataclasses.dataclass(frozen=True)
class _WithoutMesh:
    """The context of an equation, but for its mesh."""

    context: Any

    @property
    @contextlib.contextmanager
    def manager(self) -> Iterator[None]:
        """A context manager that applies the equation's other settings."""
        none = jax.sharding.AbstractMesh((), ())
        with self.context.manager, jax.sharding.use_abstract_mesh(none):
            yield


def _unsharded(equation: Equation) -> Equation:
    """Returns the equation without its sharding, or refuses one that needs a mesh."""
    name = equation.primitive.name
    context = _WithoutMesh(equation.context)
    if name in _ONLY_PLACE:
        copy = jax.lax.copy_p
        return equation._replace(primitive=copy, params={}, context=context)
    # A scatter's jaxpr only adds two numbers.
    if not name.startswith("scatter") and any(_trace.graphs_in(equation.params)):
        raise ValueError(
            f"A function of this job uses {name} on a mesh, but each device makes "
            "whole runs. Let it read jax.device_get(array) in place of each sharded "
            "array, and name no axis of the mesh."
        )
    params = {k: None if k in _SHARDINGS else v for k, v in equation.params.items()}
    return equation._replace(params=params, context=context)


def _gathered(array: Any) -> Any:
    """Copies a sharded array to one device.

    By way of the host, since `device_put` would leave the mesh in its type.
    """
    if not isinstance(array, jax.Array) or not _is_on_a_mesh(jax.typeof(array)):
        return array
    return _numerics.with_keys(_numerics.on_host(array), array)


def on_one_device(graph: Graph) -> Graph:
    """Returns the graph with no sharding in it."""
    if not has_a_mesh(graph):
        return graph

    def plain(aval: Any) -> Any:
        if not _is_on_a_mesh(aval):
            return aval
        return jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)

    variable = functools.cache(lambda var: Var(plain(var.aval)))

    def atom(old: Atom) -> Atom:
        if isinstance(old, Var):
            return variable(old)
        return core.Literal(old.val, plain(old.aval))

    constants = tuple(map(_gathered, graph.constants))
    unsharded = _graph.with_atoms(graph, atom, _unsharded)
    return dataclasses.replace(unsharded, constants=constants)

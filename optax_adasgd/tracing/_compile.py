"""Keeps compiled programs by the structure of their graphs."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from optax_adasgd._numerics import PyTree
from optax_adasgd.tracing import _graph, _numpy_copies, _signature, _trace

_T = TypeVar("_T")


@dataclasses.dataclass
class _Slot:
    program: Any = None


@functools.lru_cache(maxsize=64)
def _slot(key: Hashable) -> _Slot:
    return _Slot()


def compiled(
    signature: _signature.Signature, variant: Hashable, make: Callable[[], _T]
) -> _T:
    """`make()`, or what it returned for this signature and variant before.

    What `make` returns must hold no graph, or it would keep their arrays alive.
    """
    if not signature.complete:
        return make()
    # Any setting may be one that JAX reads when it lowers.
    slot = _slot((signature, variant, repr(jax.config.values)))
    if slot.program is None:
        slot.program = make()
    program: _T = slot.program
    return program


def jit(function: Callable[..., PyTree], *like: PyTree) -> Callable[..., PyTree]:
    """`function` as it is now, compiled for arguments `like` these."""
    with _trace.own_settings():
        (graph,) = _numpy_copies.fresh(
            lambda: [_trace.trace(_numpy_copies.mended(function), *like)]
        )
        constants = jax.device_put(list(graph.constants), jax.local_devices()[0])

        def make() -> Any:
            jitted = jax.jit(lambda fixed, args: _graph.evaluate(graph, fixed + args))
            avals = (var.aval for var in graph.arguments)
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals]
            with jax.default_device(jax.local_devices()[0]):
                return jitted.lower(constants, shapes).compile()

        program = compiled(_signature.signature([graph]), "jit", make)
    structure = graph.structure

    def call(*args: PyTree) -> PyTree:
        with _trace.own_settings():
            outputs = program(constants, jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return call

"""Keeps compiled programs by the structure of their graphs."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax

from optax_adasgd._numerics import PyTree
from optax_adasgd.tracing import _graph, _numpy_copies, _signature, _trace

_T = TypeVar("_T")

# For a program that runs few times. XLA's older code generator takes half as long.
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}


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


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(platform: str, wanted: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that this XLA knows; none on another platform."""
    options = wanted.items() if platform == "cpu" else ()
    return {name: value for name, value in options if _is_known(name, value)}


def jit(function: Callable[..., PyTree], *like: PyTree) -> Callable[..., PyTree]:
    """`function` as it is now, compiled for arguments `like` these."""
    with _trace.own_settings():
        (graph,) = _numpy_copies.fresh(
            lambda: [_trace.trace(_numpy_copies.mended(function), *like)]
        )
        device = jax.local_devices()[0]
        constants = jax.device_put(list(graph.constants), device)

        def make() -> Any:
            jitted = jax.jit(lambda fixed, args: _graph.evaluate(graph, fixed + args))
            avals = (var.aval for var in graph.arguments)
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals]
            options = cpu_options(device.platform, QUICK_TO_COMPILE)
            with jax.default_device(device):
                return jitted.lower(constants, shapes).compile(options)

        program = compiled(_signature.signature([graph]), "jit", make)
    structure = graph.structure

    def call(*args: PyTree) -> PyTree:
        with _trace.own_settings():
            outputs = program(constants, jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return call

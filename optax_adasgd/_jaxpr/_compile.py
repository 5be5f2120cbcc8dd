"""Keeps compiled programs by the structure of their graphs."""

import dataclasses
import functools
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax

from optax_adasgd._jaxpr import _fresh, _graph, _rewrite, _signature, _trace
from optax_adasgd._numerics import PyTree

_T = TypeVar("_T")

# What a compiled program raises if a callback does. Which one depends on its dispatch.
RUN_ERRORS = (jax.errors.JaxRuntimeError, ValueError)


@dataclasses.dataclass
class _Slot:
    """A place for one compiled program in the cache."""

    program: Any = None


@functools.lru_cache(maxsize=64)
def _slot(key: Hashable) -> _Slot:
    """Returns the cache's place for a key. Only the most recent ones are kept."""
    return _Slot()


def cached_program(
    signature: _signature.Signature, variant: Hashable, make: Callable[[], _T]
) -> _T:
    """Returns `make()`, or what it returned for this signature and variant before.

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
    """Returns the compiler options that this XLA knows; none but on a CPU."""
    options = wanted.items() if platform == "cpu" else ()
    return {name: value for name, value in options if _is_known(name, value)}


def callback_error(error: Exception) -> str:
    """Returns what a callback raised in a compiled program, without a traceback."""
    lines = [line for line in str(error).splitlines() if line.strip()]
    raised = [line for line in lines if re.match(r"[\w.]*(Error|Exception): ", line)]
    return (raised[-1] if raised else "".join(lines[:1]))[:300]


def jit_now(function: Callable[..., PyTree], *like: PyTree) -> Callable[..., PyTree]:
    """Compiles `function` as it is now, for arguments `like` these."""
    return as_function(_fresh.trace_now(function, *like))


def as_function(
    graph: _graph.Graph, check: Callable[[Any], None] | None = None
) -> Callable[..., PyTree]:
    """Compiles a graph. `check` may refuse the program before it runs."""
    with _trace.own_settings():
        device = _trace.local_devices()[0]
        # So that the problems of a sweep over a float share this compilation too.
        graph = _rewrite.with_floats_as_scalars(graph)
        constants = jax.device_put(_graph.constant_values(graph), device)

        def make() -> Any:
            jitted = jax.jit(lambda fixed, args: _graph.evaluate(graph, fixed + args))
            avals = (var.aval for var in graph.arguments)
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals]
            with jax.default_device(device):
                return jitted.lower(constants, shapes).compile()

        program = cached_program(
            _signature.signature_of([graph]), ("jit", device), make
        )
    if check is not None:
        check(program)
    structure = graph.structure

    def call(*args: PyTree) -> PyTree:
        with _trace.own_settings():
            outputs = program(constants, jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return call

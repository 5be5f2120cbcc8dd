"""Which arrays keep an inf or a NaN through a step, so that a late look finds it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from optax_adasgd import _validate, tracing

# The operands that make the result's entry inf or NaN if theirs is.
_PASS_ON = {
    **dict.fromkeys(("add", "add_any", "sub", "mul"), slice(None)),
    **dict.fromkeys(("div", "neg", "copy", "convert_element_type"), slice(1)),
}


def _has_inf_and_nan(aval: Any) -> bool:
    is_float = hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.floating)
    return bool(is_float and aval.dtype.itemsize >= 2)


def _keeping(graph: tracing.Graph) -> list[bool]:
    """For each output, whether it is not finite wherever the same argument is not."""
    sources = {id(var): {index} for index, var in enumerate(graph.arguments)}
    for equation in graph.equations:
        name = equation.primitive.name
        operands = [sources.get(id(atom), set()) for atom in equation.inputs]
        if name == "select_n":
            found = set.intersection(*operands[1:])
        else:
            found = set().union(*operands[_PASS_ON.get(name, slice(0))])
        if found and _has_inf_and_nan(equation.outputs[0].aval):
            sources[id(equation.outputs[0])] = found
    return [i in sources.get(id(atom), ()) for i, atom in enumerate(graph.outputs)]


def with_keeping(
    step: Callable[[list[Any]], list[Any]], leaves: list[Any]
) -> tuple[list[Any], list[bool]]:
    """`step(leaves)`, and for each leaf whether the graph proves that it keeps them."""
    if not any(map(_validate.is_traced, leaves)):  # So that a debugger sees numbers.
        return step(leaves), [False] * len(leaves)
    closed = jax.make_jaxpr(step)(leaves)
    results = list(map(jnp.asarray, core.jaxpr_as_fun(closed)(*leaves)))
    return results, _keeping(tracing.from_jaxpr(closed))

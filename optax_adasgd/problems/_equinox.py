"""Refuses a Python float of an Equinox module that would not survive being an array.

A number that steps change has to become an array. But Equinox tells parameters from
settings by whether they are arrays, so `filter_grad` would then train it.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax

from optax_adasgd._jaxpr import trace, work_on
from optax_adasgd._numerics import PyTree


def names_of_modules(state: PyTree) -> tuple[str, ...]:
    """How the names of the leaves within the state's Equinox modules begin."""
    if (equinox := sys.modules.get("equinox")) is None:
        return ()
    nodes = jax.tree.leaves_with_path(state, lambda x: isinstance(x, equinox.Module))
    return tuple(
        f"state{jax.tree_util.keystr(path)}."
        for path, node in nodes
        if isinstance(node, equinox.Module)
    )


def check_same_work(
    name: str, step: Callable[[Any], Any], as_numbers: Any, as_arrays: Any
) -> None:
    """Refuses a step that works otherwise once the float `name` is an array.

    Args:
        name: The field.
        step: A step, as a function of a packed state.
        as_numbers: The packed state, in which that field is a Python float.
        as_arrays: The same state, in which it is an array.
    """
    refusal = ValueError(
        f"{name} is a Python float that the step changes, so it has to become an "
        "array, and then Equinox's filters take it for a parameter. Keep it outside "
        "the module, or make it an array and leave it out with eqx.partition."
    )
    before = trace(step, as_numbers)
    try:
        after = trace(step, as_arrays)
    except (TypeError, ValueError) as error:  # As when Adam has no moments for it.
        raise refusal from error
    inputs = zip(sorted(as_arrays.arrays), after.arguments, strict=True)
    same_arrays = [var for index, var in inputs if index in as_numbers.arrays]
    if work_on(before, before.arguments) != work_on(after, same_arrays):
        raise refusal

"""Rewrites by which each run gets under `vmap` what it would get alone."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from optax_adasgd._jaxpr._graph import Equation, Graph, bind, evaluate, while_operands
from optax_adasgd._jaxpr._rewrite import equations_within, replace_equations

# Keeps `vmap` from running a branch or a loop on values that no run would give it.
#
# If runs disagree on the condition, `vmap` computes every branch of a `cond` for all of
# them, and repeats the body of a `while_loop` for those that are done. It then discards
# what these idle runs computed. That is harmless unless the skipped code holds a loop
# that would not end on their values, or a callback that would raise.
#
# For such code, each idle run here takes the values of an active one, and a branch with
# no active run is skipped. So all that is computed is computed by some run alone too.


@jax.custom_batching.custom_vmap
def _in_any_run(flag: jax.Array) -> jax.Array:
    """Returns `flag`; under `vmap`, whether it is true in any run."""
    return flag


@_in_any_run.def_vmap
def _any(runs: int, is_mapped: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    """The batching rule of `_in_any_run`."""
    return _in_any_run(flags.any()), False


@jax.custom_batching.custom_vmap
def _of_an_active_run(is_active: jax.Array, values: list[Any]) -> list[Any]:
    """Returns `values`; under `vmap`, an idle run gets an active run's."""
    return values


@_of_an_active_run.def_vmap
def _borrow(
    runs: int, is_mapped: Any, is_active: jax.Array, values: list[Any]
) -> tuple[list[Any], list[bool]]:
    """The batching rule of `_of_an_active_run`."""
    if is_mapped[0]:
        first = jnp.argmax(is_active)
        sources = jnp.where(is_active, jnp.arange(runs, dtype=first.dtype), first)
        pairs = zip(values, is_mapped[1], strict=True)
        values = [x[sources] if has_runs else x for x, has_runs in pairs]
    return _of_an_active_run(is_active.any(), values), is_mapped[1]


def _cond(equation: Equation, values: list[Any]) -> Sequence[Any]:
    """Evaluates a cond so that each branch sees only values of runs that take it."""
    index = values[equation.captured]
    operands = [*values[: equation.captured], *values[equation.captured + 1 :]]

    def taken(body: Graph, is_active: jax.Array) -> list[Any]:
        return evaluate(body, _of_an_active_run(is_active, operands))

    def skipped() -> list[Any]:
        return [jnp.zeros(var.aval.shape, var.aval.dtype) for var in equation.outputs]

    by_branch = []
    for number, body in enumerate(equation.bodies):
        is_active = jnp.equal(index, number)
        branch = functools.partial(taken, body, is_active)
        by_branch.append(jax.lax.cond(_in_any_run(is_active), branch, skipped))
    return [jax.lax.select_n(index, *each) for each in zip(*by_branch, strict=True)]


def _while(equation: Equation, values: list[Any]) -> Sequence[Any]:
    """Evaluates a while loop so that its body sees only runs that are not done."""
    test, body = equation.bodies
    for_test, for_body, start = while_operands(equation, values)

    def goes_on(carry: list[Any]) -> Any:
        return evaluate(test, [*for_test, *carry])[0]

    def iterate(carry: list[Any]) -> list[Any]:
        inputs = _of_an_active_run(goes_on(carry), [*for_body, *carry])
        return evaluate(body, inputs)

    return jax.lax.while_loop(goes_on, iterate, start)


_RULES = {"cond": _cond, "while": _while}


def _is_unsafe_when_idle(equation: Equation) -> bool:
    """Whether this is a cond or a while loop that holds a loop or a callback."""
    if equation.primitive.name not in _RULES or not equation.bodies:
        return False
    names = {each.primitive.name for each in equations_within(equation)}
    return not names.isdisjoint(
        ("while", "pure_callback", "debug_callback", "debug_print")
    )


def guard_idle_runs(graph: Graph) -> Graph:
    """Rewrites a graph so that it ends under `vmap` if each run alone does."""
    return replace_equations(
        graph,
        _is_unsafe_when_idle,
        lambda equation, values: _RULES[equation.primitive.name](equation, values),
    )


# Keeps the precision that one run's products have, when runs are batched.
#
# A GPU or a TPU multiplies two float32 matrices in a lower precision by default, but a
# matrix and a vector in float32. Under `vmap`, the vectors of all runs form a matrix. A
# loss that one run takes down to 1e-13 would then stop at 1e-6.


def _multiplies_a_vector(equation: Equation) -> bool:
    """Whether this is a product with a vector, for which no precision was chosen."""
    if equation.primitive.name != "dot_general":
        return False
    if equation.params["precision"] is not None:
        return False
    summed, batched = equation.params["dimension_numbers"]
    for side, operand in enumerate(equation.inputs):
        taken = (*summed[side], *batched[side])
        free = [n for axis, n in enumerate(operand.aval.shape) if axis not in taken]
        if math.prod(free) == 1:
            return True
    return False


def _at_highest_precision(equation: Equation, values: list[Any]) -> Sequence[Any]:
    """Evaluates a product with no rounding of its operands."""
    highest = jax.lax.Precision.HIGHEST
    params = {**equation.params, "precision": (highest, highest)}
    return bind(equation._replace(params=params), values)


def keep_precision(graph: Graph) -> Graph:
    """Rewrites a graph so that `vmap` lowers the precision of none of its products."""
    return replace_equations(graph, _multiplies_a_vector, _at_highest_precision)

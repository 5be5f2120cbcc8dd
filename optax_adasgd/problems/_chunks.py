"""A loss on all rows, and its derivatives, in little memory."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend import core

from optax_adasgd import _numerics, _validate
from optax_adasgd._jaxpr import Graph, chunks, evaluate, from_jaxpr, lowered, trace
from optax_adasgd._numerics import PyTree

_OfLeaves: TypeAlias = Callable[[list[Any]], PyTree]


def _evaluate(graph: Graph, count: int, leaves: list[Any]) -> list[Any]:
    inputs = [*graph.constants, *leaves]
    outputs = chunks.evaluate(graph, inputs, count)
    return list(map(jnp.asarray, outputs or evaluate(graph, inputs)))


def in_chunks(function: Callable[..., PyTree], count: int, *args: PyTree) -> PyTree:
    """`function(*args)` over `count` rows. The result must not be differentiated."""
    graph = trace(function, *args)
    return graph.structure.unflatten(_evaluate(graph, count, jax.tree.leaves(args)))


def _of_moved(
    function: _OfLeaves, leaves: list[Any], moved: list[int]
) -> Callable[[list[Any]], PyTree]:
    """`function` of the leaves with these indices, with the others held."""

    def of_some(some: list[Any]) -> PyTree:
        new = dict(zip(moved, some, strict=True))
        return function([new.get(index, leaf) for index, leaf in enumerate(leaves)])

    return of_some


def _loss_in_chunks(
    loss: _OfLeaves, graph: Graph, count: int, leaves: list[Any]
) -> jax.Array:
    """`loss(leaves)`, whose graph this is.

    Its gradient is traced whole, and only then split. So custom derivatives hold, and
    are tested for mixing rows like any other code. Higher derivatives are left whole.
    """

    def jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[PyTree, PyTree]:
        zero = jax.custom_derivatives.SymbolicZero
        moved = [i for i, each in enumerate(tangents[0]) if type(each) is not zero]

        def with_gradient(own: list[Any]) -> Any:
            differentiate = jax.value_and_grad(_of_moved(loss, own, moved))
            return differentiate([own[index] for index in moved])

        pair = jax.custom_jvp(lambda own: in_chunks(with_gradient, count, own))
        pair.defjvp(functools.partial(jax.jvp, with_gradient))
        # Through the gradient, so that reverse mode has no loop over chunks to undo.
        value, gradient = pair(*primals)
        products = map(_numerics.dot, gradient, [tangents[0][i] for i in moved])
        return value, sum(
            (x.astype(value.dtype) for x in products), jnp.zeros_like(value)
        )

    chunked = jax.custom_jvp(lambda own: _evaluate(graph, count, own)[0])
    chunked.defjvp(jvp, symbolic_zeros=True)
    value: jax.Array = chunked(leaves)
    return value


def _mean_of_chunks(
    loss: Callable[[PyTree], jax.Array], data: PyTree, count: int, length: int
) -> jax.Array:
    def of_rows(start: Any, length: int) -> jax.Array:
        take = functools.partial(
            jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=length
        )
        return loss(jax.tree.map(take, data))

    full, rest = divmod(count, length)
    # Without the checkpoint, a gradient would keep every chunk's arrays.
    of_chunk = jax.checkpoint(lambda start: of_rows(start, length), prevent_cse=False)
    means = jax.lax.map(of_chunk, length * jnp.arange(full))
    total = length / count * jnp.sum(_numerics.widen(means))
    if rest:
        total += rest / count * _numerics.widen(of_rows(full * length, rest))
    return total.astype(means.dtype)


def on_all_rows(
    loss: Callable[[PyTree, PyTree], jax.Array],
    model: PyTree,
    data: PyTree,
    *,
    is_plain_mean: bool,
) -> jax.Array:
    """`loss(model, data)`. `is_plain_mean` is the user's promise, and is not tested."""
    leaves, structure = jax.tree.flatten(model)
    count = len(jax.tree.leaves(data)[0])

    def function(leaves: list[Any], batch: PyTree = data) -> jax.Array:
        return loss(jax.tree.unflatten(structure, leaves), _numerics.copy(batch))

    closed = jax.make_jaxpr(function)(leaves)
    graph = from_jaxpr(lowered(closed))
    length = chunks.length(graph, count)
    # A custom derivative would not see what the loss reads from an outer trace.
    if length == count or any(map(_validate.is_traced, graph.constants)):
        if not any(map(_validate.is_traced, leaves)):
            return loss(model, data)  # So that a debugger sees numbers.
        whole: jax.Array = core.jaxpr_as_fun(closed)(*leaves)[0]
        return whole
    if is_plain_mean:
        return _mean_of_chunks(functools.partial(function, leaves), data, count, length)
    return _loss_in_chunks(function, graph, count, leaves)

"""A Flax NNX module as a model, a loss and a training function."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
from flax import nnx

from optax_adasgd import _numerics
from optax_adasgd._numerics import PyTree


class Split(NamedTuple):
    """A module in evaluation mode, as `nnx.split` gives it.

    A module is a pytree itself, but as one it would forget which weights are tied.
    """

    graphdef: Any
    state: Any


def start(make_model: Callable[[Any], Any], key: jax.Array) -> Split:
    """A new module."""
    module = make_model(nnx.Rngs(key))
    if not isinstance(module, nnx.Module):
        raise ValueError(f"make_model must return an nnx.Module, got {module!r}.")
    cast(Any, module).eval()
    return Split(*nnx.split(module))


def as_module(model: Any) -> Any:
    """A module whose changes reach nothing else. Metrics may hand one back."""
    if isinstance(model, nnx.Module):
        return nnx.clone(model)
    return nnx.merge(model.graphdef, _numerics.copy(model.state))


def _matches(state: Any, which: Any) -> PyTree:
    """For each leaf, whether the filter `which` takes it."""
    taken = {
        path for path, _ in jax.tree.leaves_with_path(nnx.filter_state(state, which))
    }
    return jax.tree.map_with_path(lambda path, _: path in taken, state)


def trainable(wrt: Any, model: Split) -> Split:
    """For each leaf, whether it is trained."""
    return Split(
        model.graphdef, _matches(model.state, nnx.Param if wrt is None else wrt)
    )


def _reseeded(state: Any, key: jax.Array) -> Any:
    """A key for each stream. `nnx.reseed` gives all streams of a name the same."""
    leaves, structure = jax.tree.flatten(state)
    for index, is_stream in enumerate(jax.tree.leaves(_matches(state, nnx.RngKey))):
        if is_stream:
            own = jax.random.fold_in(key, index)
            shape = leaves[index].shape
            leaves[index] = jax.random.split(own, shape) if shape else own
    return jax.tree.unflatten(structure, leaves)


def train(
    loss: Callable[[Any, PyTree], jax.Array],
    model: Split,
    batch: PyTree,
    key: jax.Array,
) -> tuple[jax.Array, Split]:
    """The loss in training mode, and the model with its new running statistics."""
    module = nnx.merge(model.graphdef, _reseeded(model.state, key))
    module.train()
    value = loss(module, batch)
    streams = nnx.filter_state(model.state, nnx.RngState)
    rest = nnx.state(module, nnx.Not(nnx.RngState))
    return value, Split(model.graphdef, nnx.merge_state(rest, streams))

"""Which leaves of a model are trained."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd._numerics import PyTree

Trainable: TypeAlias = PyTree | Callable[[PyTree], PyTree] | None


def is_function(value: Any) -> bool:
    """Whether this is to be called. Some libraries' models are callable pytrees."""
    return callable(value) and jax.tree_util.all_leaves([value])


def _can_be_trained(leaf: Any) -> bool:
    return not _numerics.is_key(leaf) and jnp.result_type(leaf) != np.bool_


def mask(trainable: Trainable, model: PyTree) -> list[bool]:
    """For each leaf of `model`, whether it is trained."""
    leaves = jax.tree.leaves(model)
    if trainable is None:
        return [_can_be_trained(leaf) for leaf in leaves]
    prefix = trainable(_numerics.copy(model)) if is_function(trainable) else trainable
    rule = (
        "trainable must be a pytree of bools that is a prefix of the model, or a "
        "function from the model to one"
    )
    if not all(isinstance(x, bool | np.bool_) for x in jax.tree.leaves(prefix)):
        raise ValueError(f"{rule}, got {prefix!r}.")
    try:
        flags = jax.tree.leaves(jax.tree.broadcast(prefix, model))
    except ValueError as error:
        raise ValueError(f"{rule}: {error}") from None
    pairs = zip(flags, leaves, strict=True)
    return [bool(flag) and _can_be_trained(leaf) for flag, leaf in pairs]


def select(flags: list[bool], model: PyTree) -> PyTree:
    """`model` with None in place of each leaf whose flag is false."""
    leaves, structure = jax.tree.flatten(model)
    kept = (leaf if flag else None for flag, leaf in zip(flags, leaves, strict=True))
    return jax.tree.unflatten(structure, kept)


def combine(flags: list[bool], params: PyTree, model: PyTree) -> PyTree:
    """`model` with the leaves of `params` in place of those whose flag is true."""
    leaves, structure = jax.tree.flatten(model)
    new = iter(jax.tree.leaves(params))
    pairs = zip(flags, leaves, strict=True)
    return jax.tree.unflatten(structure, [next(new) if f else x for f, x in pairs])


def with_float_params(trainable: Trainable, model: PyTree) -> PyTree:
    """`model` with its trained integers as floats."""
    leaves, structure = jax.tree.flatten(model)
    flags = mask(trainable, model)
    if not any(flag and leaf.size for flag, leaf in zip(flags, leaves, strict=True)):
        raise ValueError(
            "init must hold at least one parameter, and trainable must leave one to "
            "train. Booleans and keys never are. The shapes are "
            f"{_numerics.shapes(model)}."
        )
    for index, leaf in enumerate(leaves):
        if flags[index] and jnp.issubdtype(leaf.dtype, jnp.integer):
            leaves[index] = leaf.astype(float)
    return jax.tree.unflatten(structure, leaves)

"""Calls any Optax transformation, with the extra arguments and keys that it needs."""

import functools
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_adasgd import _numerics
from optax_adasgd._jaxpr import reads_raw_keys, trace
from optax_adasgd._numerics import PyTree
from optax_adasgd.optimizers import AdaSGDState, global_norm


class WithSlowParams(NamedTuple):
    """The state under `optax.lookahead`. The fast parameters are the model's.

    Attributes:
        slow: The slow parameters.
        inner: The optimizer's own state.
    """

    slow: PyTree
    inner: PyTree


def _holds(state: PyTree, kind: type) -> bool:
    """Whether an optimizer's state has a node of this type."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


def _wants_pairs(optimizer: Any, params: PyTree) -> bool:
    """Whether the optimizer takes `LookaheadParams`."""
    try:
        state = optimizer.init(optax.LookaheadParams(params, params))
    # Any other optimizer may object to the pair, in any way.
    except Exception:
        return False
    return _holds(state, optax.LookaheadState)


def _offer(optimizer: Any, *args: PyTree, **extra: Any) -> tuple[PyTree, PyTree]:
    """Calls `optimizer.update` with the extra arguments that it takes.

    No signature tells which: a chain takes all, and hands them to parts that may not.
    """
    while True:
        try:
            updates, state = optimizer.update(*args, **extra)
        except TypeError as error:
            unwanted = re.search(r"unexpected keyword argument '(\w+)'", str(error))
            if unwanted is None or unwanted[1] not in extra:
                raise
            del extra[unwanted[1]]
        else:
            return updates, state


def offering(optimizer: Any) -> Any:
    """Wraps an optimizer so that it accepts every extra argument."""
    update = functools.partial(_offer, optimizer)
    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def extra_arguments(
    value: jax.Array, gradient: PyTree, value_at: Any, gradient_at: Any
) -> dict[str, Any]:
    """Returns what Optax's transformations may ask for, under each name they use."""
    return {
        "value": value,
        "grad": gradient,
        # A line search refuses any other argument, unless its value_fn takes it.
        "value_fn": lambda params, grad_fn=None, obj_fn=None: value_at(params),
        "obj_fn": lambda params: value_at(params),
        # SAM adds the number of its inner step.
        "grad_fn": lambda params, *_: gradient_at(params),
    }


def _step_size(updates: PyTree, gradient: PyTree, state: PyTree) -> jax.Array:
    """Returns |update| / |gradient|. The parameters may be too coarse to show it."""
    if isinstance(state, AdaSGDState):
        return state.step_size
    if isinstance(updates, optax.LookaheadParams):
        updates = updates.fast
    moved, slope = (
        global_norm(jax.tree.leaves(tree), None, mind_underflow=True)
        for tree in (updates, gradient)
    )
    ratio = moved / jnp.where(slope == 0, 1, slope).astype(moved.dtype)
    return jnp.where(slope == 0, 0, ratio)


def update(
    optimizer: Any,
    gradient: PyTree,
    state: PyTree,
    params: PyTree,
    extra: dict[str, Any],
) -> tuple[PyTree, PyTree, jax.Array]:
    """Returns the next parameters and state, and the step size.

    The optimizer must come from `offering`.
    """
    if isinstance(state, WithSlowParams):
        pair = optax.LookaheadParams(params, state.slow)
        pair, inner, size = update(optimizer, gradient, state.inner, pair, extra)
        return pair.fast, WithSlowParams(pair.slow, inner), size
    updates, state = optimizer.update(gradient, state, params, **extra)
    if not _numerics.same_shapes(updates, params):
        raise ValueError(
            f"optimizer must return updates shaped like {_numerics.shapes(params)}, "
            f"got {_numerics.shapes(updates)}. It gets one gradient, not one per row."
        )
    size = _step_size(updates, gradient, state)
    return optax.apply_updates(params, updates), state, size


def _may_be_raw_key(leaf: Any) -> bool:
    """Whether a leaf has the shape and dtype of a `jax.random.PRNGKey`."""
    return jnp.shape(leaf)[-1:] == (2,) and jnp.result_type(leaf) == jnp.uint32


def _has_raw_keys(optimizer: Any, state: PyTree, params: PyTree) -> bool:
    """Whether the state has keys of `jax.random.PRNGKey`, which are plain integers."""
    if not any(
        _may_be_raw_key(x) for x in jax.tree.leaves(state) if not _numerics.is_key(x)
    ):
        return False

    def step(state: PyTree, params: PyTree) -> PyTree:
        square = _numerics.squared_norm
        extra = extra_arguments(square(params), params, square, jax.grad(square))
        return update(optimizer, params, state, params, extra)

    return reads_raw_keys(trace(step, state, params))


def _own_key(key: jax.Array, raw: bool, leaf: Any) -> Any:
    """Mixes a key of the optimizer's state with the run's. Other leaves stay."""
    if _numerics.is_key(leaf):
        data = _own_words(key, jax.random.key_data(leaf))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    return _own_words(key, leaf) if raw and _may_be_raw_key(leaf) else leaf


def _own_words(key: jax.Array, words: jax.Array) -> jax.Array:
    """Mixes the words of a key with random bits from the run's `key`."""
    return words ^ jax.random.bits(jax.random.clone(key), words.shape, words.dtype)


def init(optimizer: Any, on_trial: Any, params: PyTree, key: jax.Array) -> PyTree:
    """Returns the optimizer's first state, with random keys that depend on `key`.

    `on_trial` is the same optimizer, for calls that only find out what it is like.
    """
    if _wants_pairs(on_trial, params):
        state = WithSlowParams(
            params, optimizer.init(optax.LookaheadParams(params, params))
        )
    else:
        state = optimizer.init(params)
    if _holds(state, optax.contrib.DifferentiallyPrivateAggregateState):
        raise ValueError(
            "optimizer wants one gradient per row, and an oracle gives their mean. "
            "Clip the rows in an oracle of your own, and add noise with "
            "optax.add_noise."
        )
    raw = _has_raw_keys(on_trial, state, params)
    return jax.tree.map(functools.partial(_own_key, key, raw), state)

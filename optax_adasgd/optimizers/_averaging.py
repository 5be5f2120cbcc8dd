"""The running mean of the iterates, which the convex theorems are about."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_adasgd import _numerics, _validate
from optax_adasgd.optimizers import _find


class AverageState(NamedTuple):
    """The state of `average_iterates`. The fields are a checkpoint format."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name; it hides tuple.count.
    mean: optax.Params
    rounding_error: optax.Params


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact))


def _start(leaf: Any) -> jax.Array:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        leaf = jnp.zeros_like(leaf)
    # A copy: the parameters may be donated together with this state.
    return jnp.copy(_numerics.widen(leaf) if _is_float(leaf) else leaf)


def _include(leaf: Any, mean: jax.Array, error: jax.Array, span: jax.Array) -> Any:
    """Moves the mean towards `leaf`, by one over `span` of the way."""
    if not _is_float(leaf):
        return _numerics.Sum(jnp.copy(leaf), error)
    change = jnp.asarray(leaf, mean.dtype) - mean - error
    return _numerics.Sum(mean, error).add(change / span.astype(mean.dtype))


def average_iterates(power: chex.Numeric = 0) -> optax.GradientTransformationExtraArgs:
    """Returns a transformation that tracks the running mean of the parameters.

    After T updates the mean is over w_1 .. w_T, the points at which the gradients were
    taken::

        mean_t = mean_{t-1} + (power + 1) / (t + power) * (w_t - mean_{t-1})

    The updates pass through unchanged, so the transformation can stand anywhere in a
    chain. Its `update` must be given `params`.

    The state holds two arrays for each parameter, in at least float32: the mean and its
    rounding error. Integer leaves are not averaged, and keep their latest value.

    Args:
        power: With 0, all iterates count equally, as in the convex theorems. Otherwise
            iterate t counts about in proportion to t^power, so the mean forgets the
            start without knowing the number of steps. For a neural network, use 8.

    Returns:
        An Optax transformation. Read the mean from its state with `averaged_params`.

    Raises:
        ValueError: If `power` is negative or not finite. A traced value is not checked.

    Examples:
        >>> import jax.numpy as jnp, optax, optax_adasgd as oa
        >>> optimizer = optax.chain(oa.adasgd(1.0), oa.average_iterates())
        >>> state = optimizer.init(jnp.array(1.0))
        >>> for w in (1.0, 2.0, 6.0):
        ...     _, state = optimizer.update(jnp.array(1.0), state, jnp.array(w))
        >>> print(oa.averaged_params(state))
        3.0

    References:
        Shamir and Zhang, "Stochastic Gradient Descent for Non-smooth Optimization:
        Convergence Results and Optimal Averaging Schemes", 2013.
    """
    if not _validate.is_traced(power):
        power = _validate.non_negative("power", power)

    def init(params: optax.Params) -> AverageState:
        mean = jax.tree.map(_start, params)
        error = jax.tree.map(jnp.zeros_like, mean)
        return AverageState(jnp.zeros((), jnp.int32), mean, error)

    def update(
        updates: optax.Updates,
        state: AverageState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AverageState]:
        del extra_args
        if params is None:
            raise ValueError(
                "average_iterates needs params. Call update(updates, state, params)."
            )
        count = optax.safe_increment(state.count)
        dtype = _numerics.scalar_dtype(state.mean)
        exponent = jnp.real(power).astype(dtype)
        span = (count.astype(dtype) + exponent) / (exponent + 1)
        sums = jax.tree.map(
            lambda leaf, mean, error: _include(leaf, mean, error, span),
            params,
            state.mean,
            state.rounding_error,
        )
        mean = jax.tree.map(lambda _, pair: pair.total, params, sums)
        error = jax.tree.map(lambda _, pair: pair.error, params, sums)
        return updates, AverageState(count, mean, error)

    return optax.GradientTransformationExtraArgs(init, update)


def averaged_params(opt_state: Any) -> optax.Params:
    """Returns the mean of the parameters that `average_iterates` has tracked.

    Args:
        opt_state: The state of an optimizer that contains `average_iterates`, at any
            depth.

    Returns:
        A pytree with the structure of the parameters. Before the first update, it holds
        the initial parameters. Leaves narrower than float32 come back in float32, and
        `optax.tree.cast_like` casts them back.

    Raises:
        ValueError: If `opt_state` holds no state of `average_iterates`, or more than
            one. The message lists the paths that were found.
    """
    _, mean, _ = _find.find_fields(opt_state, AverageState, "average_iterates")
    # Rebuilding the tree detaches it from the variables that NNX overwrites.
    return jax.tree.map(jnp.asarray, mean)

"""AdaSGD, also called AdaGrad-Norm."""

import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adasgd import _numerics, _validate
from optax_adasgd.optimizers import _find, _norms

_DEFAULT_GAMMA = 1e-6


class AdaSGDState(NamedTuple):
    """The state of AdaSGD: five scalars, whatever the model's size.

    `get_state` finds it inside any optimizer state. The floats are float32, or float64
    if a parameter is float64. The fields are a checkpoint format and will not change.

    Attributes:
        count: The number of updates so far, t.
        accumulated_norm: G_t = sqrt(gamma^2 + |g_1|^2 + ... + |g_t|^2), where g_t is
            the gradient at step t. Before the first update it is gamma, or 0 with
            `relative_gamma`.
        step_size: eta_t, the learning rate divided by G_t. `scale_by_adasgd` reports
            1 / G_t, and `delayed_adasgd` the step size that it last used.
        gradient_root: G_t without gamma, sqrt(|g_1|^2 + ... + |g_t|^2). Gamma is left
            out so that it can be changed during training, and the root is stored so
            that tiny gradients do not underflow. It includes the term that
            `relative_gamma` adds.
        rounding_error: The part of `gradient_root` that was lost to rounding, which
            later updates add back (compensated summation).
    """

    count: jax.Array  # type: ignore[assignment]  # Optax's name; it hides tuple.count.
    accumulated_norm: jax.Array
    step_size: jax.Array
    gradient_root: jax.Array
    rounding_error: jax.Array


def _real(value: Any, dtype: Any) -> Any:
    """A hyperparameter in the state's type. Injected ones may be complex or integer."""
    if not isinstance(value, int | float):
        return jnp.real(value).astype(dtype)
    with np.errstate(over="ignore"):  # As a float: an integer may not fit in 32 bits.
        return np.dtype(dtype).type(float(value))


def _divide(numerator: jax.Array, norm: jax.Array) -> jax.Array:
    """Divides by a norm; zero where there has been nothing to measure yet."""
    return jnp.where(norm == 0, 0, numerator / jnp.where(norm == 0, 1, norm))


def _is_float0(gradient: Any) -> bool:
    """Whether this is what `jax.grad` gives for an integer parameter."""
    return bool(getattr(gradient, "dtype", None) == jax.dtypes.float0)


def _like(gradient: Any, update: jax.Array) -> jax.Array:
    """The update in its gradient's dtype, unless that is an integer type."""
    dtype = jnp.result_type(gradient)
    return update.astype(dtype) if jnp.issubdtype(dtype, jnp.inexact) else update


def _scale(gradient: Any, factor: jax.Array) -> jax.Array:
    if _is_float0(gradient):
        # Adding False keeps any integer exact; adding 0.0 would round it to a float.
        return jnp.zeros(gradient.shape, bool)
    gradient = jnp.asarray(gradient)
    wide = _numerics.wide_dtype(gradient.dtype, factor.dtype)
    return _like(gradient, gradient.astype(wide) * factor.astype(wide))


# These two are jitted, so that an update outside `jit` is one call.
@jax.jit
def _adasgd_start(rate: jax.Array, gamma: jax.Array) -> AdaSGDState:
    count = jnp.zeros((), jnp.int32)
    root = jnp.zeros_like(gamma)
    # Copies: donation needs every field to own its buffer.
    return AdaSGDState(
        count, jnp.copy(gamma), _divide(rate, gamma), root, jnp.copy(root)
    )


@functools.partial(jax.jit, static_argnums=[5, 6, 7, 8])
def _adasgd_step(
    gradients: list[Any],
    state: AdaSGDState,
    rate: jax.Array,
    gamma: jax.Array,
    relative_gamma: jax.Array | None,
    axis_name: Hashable,
    sign: int,
    delayed: bool,
    mind_underflow: bool,
) -> tuple[list[jax.Array], AdaSGDState]:
    old = state.gradient_root
    leaves = [g for g in gradients if not _is_float0(g)]
    length = _norms.global_norm(leaves, axis_name, mind_underflow=mind_underflow)
    length = length.astype(old.dtype)
    if relative_gamma is not None:  # The root is 0 until a gradient is not.
        stretch = _norms.hypot(jnp.ones_like(relative_gamma), relative_gamma)
        length = jnp.where(old == 0, stretch * length, length)
    # sqrt(old^2 + length^2) - old, without the cancellation. NaN if length is inf.
    growth = length * _divide(length, _norms.hypot(old, length) + old)
    # Kahan's sum, but a debt waits for later growth, so that G_t never falls.
    owed = state.rounding_error + growth
    root = old + jnp.maximum(owed, 0)
    error = owed - (root - old)
    norm = _norms.hypot(gamma, root)
    eta = _divide(rate, _norms.hypot(gamma, old) if delayed else norm)
    updates = [_scale(g, sign * eta) for g in gradients]
    return updates, AdaSGDState(
        optax.safe_increment(state.count), norm, eta, root, error
    )


def _check_relative_gamma(relative_gamma: chex.Numeric, gamma: chex.Numeric) -> None:
    """Refuses a negative `relative_gamma`, and a `gamma` beside it."""
    if not _validate.is_traced(relative_gamma):
        _validate.non_negative("relative_gamma", relative_gamma)
    if _validate.is_traced(gamma):
        return
    # `inject_hyperparams` passes the default, which float16 rounds by 1.3%.
    if not math.isclose(_validate.finite("gamma", gamma), _DEFAULT_GAMMA, rel_tol=0.02):
        raise ValueError(
            "relative_gamma replaces gamma, so pass only one of them, got "
            f"gamma={gamma} and relative_gamma={relative_gamma}."
        )


def _transformation(
    learning_rate: optax.ScalarOrSchedule,
    gamma: chex.Numeric,
    axis_name: Hashable,
    sign: int,
    delayed: bool = False,
    relative_gamma: chex.Numeric | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The one AdaSGD update: sign * learning_rate * g_t / G_t, or over G_{t-1}."""
    if not callable(learning_rate) and not _validate.is_traced(learning_rate):
        _validate.non_negative("learning_rate", learning_rate)
    mind_underflow = (
        _validate.is_traced(gamma)
        or _validate.positive("gamma", gamma) < _norms.SAFE_FROM
    )
    if relative_gamma is not None:
        _check_relative_gamma(relative_gamma, gamma)
        gamma = 0.0
        mind_underflow = True
    axes = tuple(axis_name) if isinstance(axis_name, list) else axis_name

    def settings(count: Any, dtype: Any) -> tuple[jax.Array, jax.Array]:
        rate = learning_rate
        if callable(rate):
            rate = rate(jnp.asarray(count))
        return _real(rate, dtype), _real(gamma, dtype)

    def init(params: optax.Params) -> AdaSGDState:
        first = settings(np.int32(0), _numerics.scalar_dtype(params))
        state: AdaSGDState = _adasgd_start(*first)
        return state

    def update(
        updates: optax.Updates,
        state: AdaSGDState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AdaSGDState]:
        del params, extra_args
        dtype = jnp.result_type(state.gradient_root)
        now = settings(state.count, dtype)
        relative = None if relative_gamma is None else _real(relative_gamma, dtype)
        gradients, structure = jax.tree.flatten(updates)
        scaled, state = _adasgd_step(
            gradients, state, *now, relative, axes, sign, delayed, mind_underflow
        )
        return jax.tree.unflatten(structure, scaled), state

    return optax.GradientTransformationExtraArgs(init, update)


def _last_rate(state: AdaSGDState) -> jax.Array:
    """The learning rate of the last update."""
    return state.step_size * state.accumulated_norm


def _stored_factor(state: AdaSGDState) -> jax.Array:
    """The factor with which the average of g_t / G_t is stored.

    The state's format has it times minus the last rate. A rate of 0 would erase the
    average, and so counts as 1.
    """
    rate = _last_rate(state)
    return -jnp.where(rate == 0, 1, rate)


def _with_momentum(
    plain: optax.GradientTransformationExtraArgs, momentum: chex.Numeric
) -> optax.GradientTransformationExtraArgs:
    """AdaSGD whose update is minus the current rate times an average of g_t / G_t."""
    if (
        not _validate.is_traced(momentum)
        and not 0 <= _validate.finite("momentum", momentum) < 1
    ):
        raise ValueError(f"momentum must be at least 0 and below 1, got {momentum!r}.")

    def zeros(leaf: Any) -> jax.Array:
        # In 16 bits, a decay near 1 would round to no decay at all.
        return jnp.zeros_like(leaf, _numerics.wide_dtype(jnp.result_type(leaf)))

    def init(params: optax.Params) -> tuple[AdaSGDState, optax.EmaState]:
        count = jnp.zeros((), jnp.int32)
        return plain.init(params), optax.EmaState(count, jax.tree.map(zeros, params))

    def update(
        updates: optax.Updates,
        state: tuple[AdaSGDState, optax.EmaState],
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, tuple[AdaSGDState, optax.EmaState]]:
        del params, extra_args
        before, stored = state
        _, after = plain.update(updates, before)
        dtype = after.step_size.dtype
        old_weight = _real(momentum, dtype) / _stored_factor(before)
        new_weight = _divide(_real(1 - momentum, dtype), after.accumulated_norm)

        def average_of(gradient: Any, old: jax.Array) -> jax.Array:
            if _is_float0(gradient):
                return old
            kept = _scale(_numerics.widen(old), old_weight)
            added = _scale(_numerics.widen(gradient), new_weight)
            return kept + added.astype(kept.dtype)

        def update_of(gradient: Any, average: jax.Array) -> jax.Array:
            if _is_float0(gradient):
                return _scale(gradient, new_weight)
            return _like(gradient, _scale(average, -_last_rate(after)))

        def to_store(old: jax.Array, average: jax.Array) -> jax.Array:
            return _scale(average, _stored_factor(after)).astype(old.dtype)

        averages = jax.tree.map(average_of, updates, stored.ema)
        ema = jax.tree.map(to_store, stored.ema, averages)
        stored = optax.EmaState(optax.safe_increment(stored.count), ema)
        return jax.tree.map(update_of, updates, averages), (after, stored)

    return optax.GradientTransformationExtraArgs(init, update)


def scale_by_adasgd(
    gamma: chex.Numeric = _DEFAULT_GAMMA,
    *,
    relative_gamma: chex.Numeric | None = None,
    axis_name: Hashable = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns a transformation that divides each gradient by the accumulated norm.

    This is `adasgd` without the learning rate and the minus sign. With g_t the gradient
    at step t and |.| one norm over the whole pytree::

        G_t      = sqrt(gamma^2 + |g_1|^2 + ... + |g_t|^2)
        update_t = +g_t / G_t

    See `adasgd` for dtypes, and for gradients that overflow or are not finite.

    Args:
        gamma: G_0, the initial value of the denominator. It is a positive number in the
            units of the gradient.
        relative_gamma: If given, it replaces `gamma`: G_0 is relative_gamma times the
            norm of the first nonzero gradient, and so follows the scale of the loss.
        axis_name: Inside `jax.shard_map`, the mesh axis (or a tuple of axes) over which
            the gradients are split. Leave it out under plain `jax.jit`. See `adasgd`
            for details.

    Returns:
        A transformation for `optax.chain`, whose state is an `AdaSGDState`.

    Raises:
        ValueError: If `gamma` is not positive, `relative_gamma` is negative, either is
            not finite, or both are set. Traced values are not checked.

    Examples:
        >>> import jax.numpy as jnp, optax_adasgd as oa
        >>> scale = oa.scale_by_adasgd(gamma=3.0)
        >>> update, _ = scale.update(jnp.array(4.0), scale.init(jnp.array(0.0)))
        >>> print(f"{update:.2f}")
        0.80
    """
    return _transformation(
        1.0, gamma, axis_name, sign=+1, relative_gamma=relative_gamma
    )


def adasgd(
    learning_rate: optax.ScalarOrSchedule,
    gamma: chex.Numeric = _DEFAULT_GAMMA,
    *,
    relative_gamma: chex.Numeric | None = None,
    momentum: chex.Numeric | None = None,
    axis_name: Hashable = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns AdaSGD (AdaGrad-Norm): SGD with one AdaGrad step size for the model.

    With g_t the gradient at step t and |.| one norm over the whole pytree::

        G_t      = sqrt(gamma^2 + |g_1|^2 + ... + |g_t|^2)
        update_t = -learning_rate * g_t / G_t

    The norm of an update never exceeds the learning rate. Norms are computed in
    float32, or in float64 if a parameter is float64, and each update has the dtype of
    its gradient.

    A gradient that is not finite, or whose norm exceeds 1.8e19 in float32, makes its
    update and all later ones NaN. Wrap the optimizer in `optax.apply_if_finite` to skip
    the gradients that are not finite.

    Args:
        learning_rate: The paper's eta, a number or a schedule. It is a distance in
            parameter space. A tenth of the distance to a solution is a good first
            value.
        gamma: G_0, the initial value of the denominator. It is a positive number in the
            units of the gradient.
        relative_gamma: If given, it replaces `gamma`: G_0 is relative_gamma times the
            norm of the first nonzero gradient. The updates then do not depend on the
            scale of the loss. For a neural network, use 10, with a momentum of 0.9 and
            a learning rate of about 8.
        momentum: If given, the decay of a moving average of g_t / G_t that starts at 0.
            The update is minus the current learning rate times that average. The state
            then holds an array for each parameter, in at least float32. The theorems
            cover neither `momentum` nor `relative_gamma`.
        axis_name: Inside `jax.shard_map`, the mesh axis (or a tuple of axes) over which
            the gradients are split. In the norm, leaves that vary along this axis are
            summed across devices, and the other leaves count once. This needs
            `check_vma=True`, the default of `jax.shard_map`. Leave it out under plain
            `jax.jit`, and for gradients that are already averaged across devices.

    Returns:
        An Optax transformation whose state is an `AdaSGDState`. With `momentum`, the
        state is the pair of that and the average. `get_state` finds it in both cases.

    Raises:
        ValueError: If `gamma` is not positive, `learning_rate` or `relative_gamma` is
            negative, any of them is not finite, `momentum` is not in [0, 1), or both
            `gamma` and `relative_gamma` are set. Traced values and schedules are not
            checked.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, optax_adasgd as oa
        >>> optimizer = oa.adasgd(learning_rate=1.0)
        >>> params = jnp.array([3.0, 4.0])
        >>> state = optimizer.init(params)
        >>> grads = jax.grad(lambda w: jnp.sum(w**2) / 2)(params)
        >>> updates, state = optimizer.update(grads, state)
        >>> print(optax.apply_updates(params, updates))
        [2.4 3.2]

    References:
        Attia and Koren, "SGD with AdaGrad Stepsizes: Full Adaptivity with High
        Probability to Unknown Parameters, Unbounded Gradients and Affine Variance",
        2023.
    """
    plain = _transformation(
        learning_rate, gamma, axis_name, sign=-1, relative_gamma=relative_gamma
    )
    return plain if momentum is None else _with_momentum(plain, momentum)


def delayed_adasgd(
    learning_rate: optax.ScalarOrSchedule,
    gamma: chex.Numeric,
    *,
    axis_name: Hashable = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns a variant of AdaSGD whose step size uses only the earlier gradients.

    With g_t the gradient at step t and |.| one norm over the whole pytree::

        G_t      = sqrt(gamma^2 + |g_1|^2 + ... + |g_t|^2)
        update_t = -learning_rate * g_t / G_{t-1}

    Unlike in `adasgd`, the norm of an update is not bounded by the learning rate. The
    first step size is learning_rate / gamma, which must be small compared with
    1 / smoothness. So this variant needs some knowledge of the smoothness, and `adasgd`
    does not.

    Each update has the dtype of its gradient. A gradient whose norm overflows makes all
    later updates NaN.

    Args:
        learning_rate: The paper's eta, a number or a schedule.
        gamma: G_0, the initial value of the denominator. It is a positive number in the
            units of the gradient.
        axis_name: Inside `jax.shard_map`, the mesh axis (or a tuple of axes) over which
            the gradients are split. Leave it out under plain `jax.jit`. See `adasgd`
            for details.

    Returns:
        An Optax transformation whose state is an `AdaSGDState`. Its `step_size` is the
        one that the last update used.

    Raises:
        ValueError: If `gamma` is not positive, `learning_rate` is negative, or either
            is not finite. Traced values and schedules are not checked.

    Examples:
        >>> import jax.numpy as jnp, optax_adasgd as oa
        >>> optimizer = oa.delayed_adasgd(learning_rate=1.0, gamma=4.0)
        >>> update, state = optimizer.update(jnp.array(3.0), optimizer.init(0.0))
        >>> print(update, state.accumulated_norm)
        -0.75 5.0

    References:
        Li and Orabona (2019), as listed in Table 1 of Attia and Koren (2023).
    """
    return _transformation(learning_rate, gamma, axis_name, sign=-1, delayed=True)


def get_state(opt_state: Any) -> AdaSGDState:
    """Returns the `AdaSGDState` inside a chain, a wrapper or an NNX optimizer.

    Args:
        opt_state: The state of an optimizer that contains AdaSGD, or an
            `nnx.Optimizer`.

    Returns:
        An `AdaSGDState` of plain arrays. It is safe to keep in a log, unlike NNX's own
        variables, which the next step overwrites.

    Raises:
        ValueError: If `opt_state` holds no `AdaSGDState`, or more than one. The message
            lists the paths that were found.

    Examples:
        >>> import jax.numpy as jnp, optax, optax_adasgd as oa
        >>> optimizer = optax.chain(optax.clip(1.0), oa.adasgd(1.0, gamma=4.0))
        >>> print(oa.get_state(optimizer.init(jnp.zeros(3))).step_size)
        0.25
    """
    fields = _find.find_fields(opt_state, AdaSGDState, "adasgd")
    return AdaSGDState(*(jnp.asarray(jax.tree.leaves(field)[0]) for field in fields))

"""A user's own training step, as the definition of a run."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics, _validate
from optax_adasgd._jaxpr import user_code
from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _inspect
from optax_adasgd.problems._rows import Rows
from optax_adasgd.problems._state import Packed


def _is_real_scalar(value: Any) -> bool:
    is_value = isinstance(value, jax.Array | np.ndarray | np.number | np.bool_ | Real)
    if not is_value or _numerics.is_key(value):
        return False
    return jnp.shape(value) == () and not jnp.iscomplexobj(value)


def describe(value: Any) -> str:
    """What a function returned, in a few words for an error."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {tuple(value.shape)} and dtype {value.dtype}"
    return "None" if value is None else f"a {type(value).__name__}"


def checked_logs(logs: Any) -> dict[str, jax.Array]:
    """The logs by name in sorted order, as `jit` returns them, each as a float."""
    if not isinstance(logs, Mapping):
        if not _is_real_scalar(logs):
            raise ValueError(
                "The step's logs must be one real scalar or a dict of them, got "
                f"{describe(logs)}."
            )
        logs = {"loss": logs}
    for name, value in logs.items():
        if not isinstance(name, str):
            raise ValueError(f"The names of logs must be strings, got {name!r}.")
        if not _is_real_scalar(value):
            raise ValueError(
                f"The log {name!r} must be a real scalar, got {describe(value)}. "
                "Log its mean, or each part under a name of its own."
            )
    if "final_loss" in logs:
        raise ValueError(
            "The log 'final_loss' has the name of the built-in metric, which is the "
            "loop's loss on all rows. Rename the log."
        )
    dtype = jnp.result_type(float)
    return {name: jnp.asarray(logs[name]).astype(dtype) for name in sorted(logs)}


class Loop:
    """A training step of your own, which `simulate` accepts in place of a `Problem`.

    A run is `state = init(key, optimizer)`, followed by a Python loop that calls the
    jitted step. The library supplies the batches and the keys, makes many runs, and
    gives the numbers of that Python loop up to rounding. So the step must be a pure
    function that `jax.jit` (or `nnx.jit`, or `eqx.filter_jit`) accepts: everything that
    changes from step to step is in the state, and all randomness comes from keys.
    `audit` checks this for your step.

    Divergence is judged at the horizons, the steps at which runs are measured. A run
    has diverged if `final_loss` is measured and is not finite. It has also diverged if
    a float in the state that was finite at the start, and that the step reads, is no
    longer finite. Values that the step only writes, such as a stored gradient norm, do
    not count, and neither do logs.

    The checks of the theorems, such as `check_bounds`, do not accept a `Loop`.

    Args:
        init: A function `init(key, optimizer)` that returns the initial state, which is
            any pytree. The state may hold NNX objects, and leaves that are not arrays.
            `optimizer` is what you passed to `simulate`: an Optax transformation, a
            dict or a tuple of them, or None.
        step: A function `step(state, optimizer, batch, key)` that returns the next
            state, with the same structure. It may change NNX objects in place. The key
            is new for each run and step, and the same under every optimizer.
        data: A pytree of arrays whose first axis indexes the rows (the examples). With
            `oracles.minibatch` or `oracles.epochs`, `batch` holds some of the rows.
            With `oracles.exact`, it holds all of them, or is None if there are no data.
        loss: A function `loss(state, batch)` that returns a scalar. Its value on all
            rows (on None, if there are no data) is the metric `final_loss`. The library
            does not set an evaluation mode, so `loss` must switch dropout off itself,
            for example with `model.eval()`. It gets a copy of the state, so this does
            not affect training.
        has_aux: If True, `step` returns (state, logs). The logs are a dict of scalars,
            or one scalar, which is named "loss". Each log is a metric under its name.
            Its value at a horizon is its mean over the steps since the previous
            horizon, leaving out the steps at which it is NaN. If it is NaN at all of
            them, it gets the metric's worst value.
        diverged: A function `diverged(state)` that returns one boolean. It replaces the
            rule for divergence above.
        name: The name of the loop in tables and plots.
        plain_mean: True promises that the loss on all rows is the mean of its values on
            any parts of them, weighted by their lengths, so that it can be evaluated in
            parts. You need it only if an error says that one run does not fit in
            memory.
        allow_nonfinite: Whether to accept NaN and inf in the data.

    Raises:
        ValueError: If an argument is invalid. The functions are not traced until you
            pass the loop to `simulate` or a similar function, so errors inside them
            appear only then.

    Examples:
        >>> import jax.numpy as jnp, optax, optax_adasgd as oa
        >>> def init(key, optimizer):
        ...     return jnp.array(8.0), optimizer.init(jnp.array(8.0))
        >>> def step(state, optimizer, batch, key):
        ...     w, opt_state = state
        ...     update, opt_state = optimizer.update(w, opt_state, w)
        ...     return (w + update, opt_state), {"w": w}
        >>> loop = oa.Loop(init, step, loss=lambda s, _: s[0] ** 2 / 2, has_aux=True)
        >>> job = loop, optax.sgd(0.5), oa.oracles.exact()
        >>> results = oa.simulate(*job, runs=1, steps=3, record_at=[1, 3])
        >>> results["final_loss"].tolist(), results["w"].tolist()
        ([[8.0, 0.5]], [[8.0, 3.0]])
    """

    def __init__(
        self,
        init: Callable[[jax.Array, Any], PyTree],
        step: Callable[[PyTree, Any, PyTree, jax.Array], PyTree],
        data: PyTree = None,
        *,
        loss: Callable[[PyTree, PyTree], jax.Array] | None = None,
        has_aux: bool = False,
        diverged: Callable[[PyTree], Any] | None = None,
        name: str = "custom",
        plain_mean: bool = False,
        allow_nonfinite: bool = False,
    ) -> None:
        _inspect.check_function("init", init, "key", "optimizer")
        _inspect.check_function("step", step, "state", "optimizer", "batch", "key")
        if loss is not None:
            _inspect.check_function("loss", loss, "state", "batch")
        if diverged is not None:
            _inspect.check_function("diverged", diverged, "state")
        if not isinstance(name, str):
            raise ValueError(f"name must be a string, got {name!r}.")
        _validate.flag("has_aux", has_aux)
        _validate.flag("plain_mean", plain_mean)
        _validate.flag("allow_nonfinite", allow_nonfinite)
        self.init = init
        self.step = step
        self.loss = loss
        self.name = name
        self.has_aux = has_aux
        self.diverged = diverged
        self._rows = None
        if data is not None:
            self._rows = Rows.of(
                self._loss_on,
                data,
                is_plain_mean=plain_mean,
                allow_nonfinite=allow_nonfinite,
            )

    def _loss_on(self, packed: Packed, batch: PyTree) -> jax.Array:
        assert self.loss is not None
        with user_code("loss"):
            value = self.loss(packed.unpacked(), batch)
        _inspect.check_scalar("loss", value)
        return value

    def __repr__(self) -> str:
        rows = None if self._rows is None else self._rows.count
        return f"Loop(name={self.name!r}, rows={rows})"


def rows_in(loop: Loop) -> Rows | None:
    """Its data, if it has any."""
    return loop._rows


def whole_loss(loop: Loop, packed: Packed) -> jax.Array:
    """The loop's loss on all its rows."""
    return loop._loss_on(packed, None) if loop._rows is None else loop._rows(packed)


def state_and_logs(
    loop: Loop, before: Packed, result: Any
) -> tuple[PyTree, dict[str, jax.Array]]:
    """Splits what the step returned for the state `before`."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    is_state = before.is_built_like(result)
    if not loop.has_aux:
        if is_pair and not is_state and before.is_built_like(result[0]):
            raise ValueError(
                "step returns a pair whose first part is the state. If the second "
                "holds logs, such as the loss, pass Loop(..., has_aux=True)."
            )
        return result, {}
    if not is_pair or is_state:
        raise ValueError(
            "With has_aux=True, step must return the pair (state, logs). Add the logs, "
            "or leave has_aux out."
        )
    return result[0], checked_logs(result[1])


def has_diverged(loop: Loop, state: PyTree) -> jax.Array:
    """The answer of the user's `diverged`."""
    assert loop.diverged is not None
    answer = loop.diverged(state)
    is_value = isinstance(answer, jax.Array | np.ndarray | np.generic | bool)
    if not is_value or jnp.shape(answer) != () or jnp.asarray(answer).dtype != bool:
        raise ValueError(
            f"diverged must return one boolean, got {describe(answer)}. "
            "An example is ~jnp.isfinite(w).all()."
        )
    return jnp.asarray(answer)

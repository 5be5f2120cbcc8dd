"""A user's own training step, as the definition of a run."""

from collections.abc import Callable
from typing import Any

import jax

from optax_adasgd._numerics import PyTree
from optax_adasgd.problems import _inspect
from optax_adasgd.problems._rows import Rows
from optax_adasgd.problems._state import Packed


class Loop:
    """A training step as you would run it. It stands wherever a `Problem` does.

    A run is `state = init(key, optimizer)`, and then `state = step(state, optimizer,
    batch, key)` for each step. The library adds the batches, the keys and the runs, and
    changes nothing else. A run has diverged once a float of its state that was finite
    at the start is not. The checks of the theorems need a `Problem`.

    Args:
        init: init(key, optimizer) returns the state, which is any pytree. It may hold
            NNX objects, and leaves that are no arrays.
        step: step(state, optimizer, batch, key) returns the next state, of the same
            structure. It may change NNX objects in place. Its key is new for each run
            and step, and the same under every optimizer.
        data: A pytree of arrays, rows first. `oracles.minibatch` and `epochs` choose
            a batch of its rows. `oracles.exact` gives all, or None without data.
        loss: loss(state, batch) returns a scalar. On all rows, or on None without
            data, it is the metric `final_loss`.
        name: What tables and plots call it.
        plain_mean: As for `Problem.from_data`.
        allow_nonfinite: Lets NaN and inf stand in the data.

    Raises:
        ValueError: For a bad argument. The functions are traced when a job starts.

    Examples:
        >>> import jax.numpy as jnp, optax, optax_adasgd as oa
        >>> def init(key, optimizer):
        ...     return jnp.array(8.0), optimizer.init(jnp.array(8.0))
        >>> def step(state, optimizer, batch, key):
        ...     w, opt_state = state
        ...     update, opt_state = optimizer.update(w, opt_state, w)
        ...     return w + update, opt_state
        >>> loop = oa.Loop(init, step, loss=lambda state, batch: state[0] ** 2 / 2)
        >>> job = loop, optax.sgd(0.5), oa.oracles.exact()
        >>> oa.simulate(*job, runs=1, steps=2)["final_loss"].tolist()
        [[8.0, 2.0]]
    """

    def __init__(
        self,
        init: Callable[[jax.Array, Any], PyTree],
        step: Callable[[PyTree, Any, PyTree, jax.Array], PyTree],
        data: PyTree = None,
        *,
        loss: Callable[[PyTree, PyTree], jax.Array] | None = None,
        name: str = "custom",
        plain_mean: bool = False,
        allow_nonfinite: bool = False,
    ) -> None:
        _inspect.check_function("init", init, "key", "optimizer")
        _inspect.check_function("step", step, "state", "optimizer", "batch", "key")
        if loss is not None:
            _inspect.check_function("loss", loss, "state", "batch")
        if not isinstance(name, str):
            raise ValueError(f"name must be a string, got {name!r}.")
        flags = {"plain_mean": plain_mean, "allow_nonfinite": allow_nonfinite}
        for flag, value in flags.items():
            if not isinstance(value, bool):
                raise ValueError(f"{flag} must be True or False, got {value!r}.")
        self.init, self.step, self.loss, self.name = init, step, loss, name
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

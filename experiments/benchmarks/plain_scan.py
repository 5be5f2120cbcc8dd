"""A training script under plain `jit(vmap(scan))`, as its author would vectorize it."""

from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_EIGH = jnp.linalg.eigh


@jax.custom_batching.sequential_vmap
def _eigh_run_by_run(matrix):
    return tuple(_EIGH(matrix))


def _split(state):
    """Splits a state into what `scan` carries and what it cannot."""
    first = state[0] if isinstance(state, tuple) else state
    is_equinox = isinstance(first, eqx.Module)
    return eqx.partition(state, eqx.is_array) if is_equinox else (state, None)


def _start(script, key, optimizer):
    """Calls `init`; for PPO run by run, since a batch of QR steps can hang a CPU."""
    if not getattr(script, "__name__", "").endswith("ppo"):
        return script.init(key, optimizer)
    structures = []

    @jax.custom_batching.sequential_vmap
    def leaves_of(key):
        leaves, structure = jax.tree.flatten(script.init(key, optimizer))
        structures.append(structure)
        return leaves

    leaves = leaves_of(key)
    return structures[0].unflatten(leaves)


def one_run(script, steps, learning_rate, key, data):
    """Trains once. Returns the loss on all rows, if any, and the mean of each log."""
    optimizer = script.make_optimizer(learning_rate)
    for_start, for_rows, for_steps = jax.random.split(key, 3)
    first, static = _split(_start(script, for_start, optimizer))

    def whole(carry):
        return carry if static is None else eqx.combine(carry, static)

    def step(carry, drawn):
        rows, key = drawn
        batch = None if data is None else jax.tree.map(lambda x: x[rows], data)
        state, logs = script.step(whole(carry), optimizer, batch, key)
        return _split(state)[0], logs if isinstance(logs, dict) else {"loss": logs}

    # All keys and rows are drawn in advance, which is faster than in each step.
    rows = None
    if data is not None:
        count = len(jax.tree.leaves(data)[0])
        rows = jax.random.randint(for_rows, (steps, script.BATCH_SIZE), 0, count)
    last, logs = jax.lax.scan(step, first, (rows, jax.random.split(for_steps, steps)))
    means = {name: jnp.nanmean(jnp.float32(log)) for name, log in logs.items()}
    if data is None:
        return means
    return {"final_loss": script.evaluate(whole(last), data), **means}


def many_runs(script, runs, steps, values=None, script_at=None):
    """Returns a function from a seed to each metric by run, or by value and run.

    `values` are learning rates, or else what `script_at` makes a script of.
    """

    def one(value, key, data):
        own, rate = script, script.LEARNING_RATE if value is None else value
        if script_at is not None:
            own, rate = script_at(value), script.LEARNING_RATE
        # Shampoo's batches of eigendecompositions hang a CPU now and then.
        with mock.patch.object(jnp.linalg, "eigh", _eigh_run_by_run):
            return one_run(own, steps, rate, key, data)

    many = jax.vmap(one, (None, 0, None))
    many = jax.jit(many if values is None else jax.vmap(many, (0, None, None)))
    data = jax.tree.map(jnp.asarray, getattr(script, "DATA", None))

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), runs)
        return jax.tree.map(np.asarray, many(values, keys, data))

    return run

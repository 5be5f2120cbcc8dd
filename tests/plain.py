"""What a job means: a Python loop around the user's functions.

It imports nothing of the package. The random stream `counter/1` is written out again
here, with Python's integers and JAX's own generator.
"""

import jax
import numpy as np


def _words(seed, run, t):
    first, second = map(int, np.random.SeedSequence(seed).generate_state(2))
    return np.array([(first + run) % 2**32, (second + t) % 2**32], np.uint32)


def start_key(seed, run):
    return jax.random.wrap_key_data(_words(seed, run, 0), impl="philox4x32")


def train_key(seed, run, t):
    return jax.random.wrap_key_data(_words(seed, run, t + 2**31), impl="threefry2x32")


def _pairs(seed, run, t, count):
    key = jax.random.wrap_key_data(_words(seed, run, t), impl="threefry2x32")
    return jax.random.key_data(jax.random.split(key, count)).tolist()


def _coin(x):
    x = (x ^ x >> 16) * 0x85EBCA6B % 2**32
    return (x ^ x >> 13) * 0xC2B2AE35 % 2**32 >= 2**31


def rows_at(oracle, size, count, seed, run, t):
    """The rows of step t."""
    if oracle == "exact":
        return np.arange(count)
    if oracle == "minibatch":
        pairs = _pairs(seed, run, t, size)
        return np.array([(high << 32 | low) * count >> 64 for high, low in pairs])
    within = (t - 1) % (count // size)
    rows = range(within * size, (within + 1) * size)
    for word, salt in _pairs(seed, run, t - within, 24 + 2 * count.bit_length()):
        partners = [((word * count >> 32) - x) % count for x in rows]
        pairs = zip(rows, partners, strict=True)
        rows = [y if _coin(max(x, y) ^ salt) else x for x, y in pairs]
    return np.array(rows)


def window_means(values, horizons, worst=np.inf):
    """A log's mean between horizons, without the steps at which it is NaN."""
    windows = np.split(np.float64(values), horizons)[:-1]
    counted = (window[~np.isnan(window)] for window in windows)
    return [window.mean() if window.size else worst for window in counted]


def states(start, step, *, run, steps, seed=0, data=None, oracle="exact", size=8):
    """Yields one run's state after each step. Every test of a run's meaning uses this.

    It calls start(key), and then step(state, batch, key).
    """
    state = start(start_key(seed, run))
    for t in range(1, steps + 1):
        batch = None
        if data is not None:
            count = len(jax.tree.leaves(data)[0])
            rows = rows_at(oracle, size, count, seed, run, t)
            batch = jax.tree.map(lambda column, rows=rows: column[rows], data)
        state = step(state, batch, train_key(seed, run, t))
        yield state


def of_loop(loop, optimizer, oracle="exact", *, logs=None, **options):
    """As `states`, for a user's `init` and `step`. The dict `logs` gets lists."""

    def step(state, batch, key):
        result = loop.step(state, optimizer, batch, key)
        if logs is None:
            return result
        state, logged = result
        named = logged if isinstance(logged, dict) else {"loss": logged}
        for name, value in named.items():
            logs.setdefault(name, []).append(float(value))
        return state

    return states(lambda key: loop.init(key, optimizer), step, oracle=oracle, **options)

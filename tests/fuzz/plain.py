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


def final_losses_and_logs(trainer, make_logs, data, oracle, size, seed, run, steps):
    """After each step of one run, the loss on all rows and the step's logs."""
    state, losses, logs = trainer.start(start_key(seed, run)), [], []
    for t in range(1, steps + 1):
        rows = rows_at(oracle, size, len(data["y"]), seed, run, t)
        batch = {name: column[rows] for name, column in data.items()}
        state = trainer.step(state, batch, train_key(seed, run, t))
        losses.append(float(trainer.evaluate(state, data)))
        if make_logs is not None:
            logs.append(
                make_logs(trainer.evaluate(state, batch), train_key(seed, run, t))
            )
    return np.array(losses), logs

"""One call on a linear model with rows of 784 pixels; prints seconds and peak bytes.

Usage: large_data.py <engine, plain_jax or python_loop> <rows> <uint8 or float32>
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from timing import peak_bytes

import optax_adasgd as oa

RUNS, STEPS, BATCH = 4, 20, 32
OPTIMIZER, START = oa.adasgd(1.0), np.zeros((784, 10), np.float32)


def loss(w, batch):
    logits = batch[0] / 255 @ w
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def engine(data):
    job = (
        oa.Problem.from_data(loss, START, data),
        OPTIMIZER,
        oa.oracles.minibatch(BATCH),
    )
    return oa.simulate(
        *job, runs=RUNS, steps=STEPS, metrics="final_loss", record_at=STEPS
    )


def step(carry, key, data):
    w, state = carry
    rows = jax.random.randint(key, (BATCH,), 0, len(data[1]))
    gradient = jax.grad(loss)(w, (data[0][rows], data[1][rows]))
    update, state = OPTIMIZER.update(gradient, state)
    return w + update, state


def plain_jax(data):
    def one(key, data):
        start = jnp.asarray(START), OPTIMIZER.init(START)
        keys = jax.random.split(key, STEPS)
        (w, _), _ = jax.lax.scan(lambda c, key: (step(c, key, data), None), start, keys)
        return loss(w, data)

    keys = jax.random.split(jax.random.key(0), RUNS)
    return np.asarray(jax.jit(jax.vmap(one, (0, None)))(keys, data))


def python_loop(data):
    data, losses = jax.device_put(data), []
    for keys in jax.random.split(jax.random.key(0), (RUNS, STEPS)):
        carry = jnp.asarray(START), OPTIMIZER.init(START)
        for key in keys:
            carry = jax.jit(step)(carry, key, data)
        losses.append(jax.jit(loss)(carry[0], data))
    return np.array(losses)


CONTENDERS = {"engine": engine, "plain_jax": plain_jax, "python_loop": python_loop}


def main(who, rows, dtype):
    generator = np.random.default_rng(0)
    pixels = generator.integers(256, size=(int(rows), 784), dtype=np.uint8)
    pixels = pixels.astype(dtype)
    labels = generator.integers(10, size=int(rows), dtype=np.int32)
    began = time.perf_counter()
    CONTENDERS[who]((pixels, labels))
    print(time.perf_counter() - began, peak_bytes())


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Jobs on which plain `vmap` hangs. Each runs in a process with a time limit."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import optax_adasgd as oa
from tests import plain
from tests.helpers import ADASGD


def agrees_with_the_jitted_step(init, step, runs=64):
    loop = oa.Loop(lambda key, _: init(key), lambda state, *_: step(state))
    job, size = (loop, ADASGD, oa.oracles.exact()), {"runs": runs, "steps": 3}
    got = oa.ensemble(*job, **size)
    init, step = jax.jit(init), jax.jit(step)
    for run in sorted({0, runs // 2, runs - 1}):
        *_, state = plain.states(init, lambda x, *_: step(x), run=run, steps=3)
        np.testing.assert_allclose(got[run], state, rtol=1e-3, atol=1e-3)


def orthogonal_start():
    def init(key):
        draw = jax.nn.initializers.orthogonal()
        first, second = (draw(each, (64, 64)) for each in jax.random.split(key))
        return first @ second

    agrees_with_the_jitted_step(init, lambda w: w / 2)


def factorizations():
    """Each run has a batch of its own too, and `solve` hides LAPACK in a parameter."""

    def step(w):
        square = w @ w.mT / 128 + jnp.eye(128)[None]
        parts = (
            jnp.linalg.eigvalsh(square),
            jnp.linalg.svdvals(square),
            jnp.linalg.cholesky(square)[:, -1],
            jnp.linalg.solve(square, w)[:, 0],
            jnp.abs(jnp.linalg.qr(square)[1][:, 0]),
            jnp.abs(jnp.fft.fft2(square))[:, 0] / 100,
        )
        return w / 2 + sum(parts)[:, None] / 100

    agrees_with_the_jitted_step(lambda k: jax.random.normal(k, (2, 128, 128)), step, 16)


def _backtrack(w):
    """Halves a step until it lowers w**2. At w = 0 it never does."""
    rate = lax.while_loop(lambda r: (w - r * w) ** 2 >= w**2, lambda r: r / 2, 4.0)
    return w - rate * w / 2


def _zero_in_some_runs(key):
    return jnp.maximum(jax.random.normal(key), 0)


def _unless_zero(w):
    return lax.cond(w == 0, lambda w: w, _backtrack, w)


def skipped_loop():
    agrees_with_the_jitted_step(_zero_in_some_runs, _unless_zero)
    agrees_with_the_jitted_step(lambda key: 0 * jax.random.normal(key), _unless_zero, 1)


def skipped_mapped_loop():
    def step(w):
        pair = jnp.stack([w, 2 * w])
        return lax.cond(w == 0, jnp.sum, lambda x: jax.vmap(_backtrack)(x).sum(), pair)

    agrees_with_the_jitted_step(_zero_in_some_runs, step)


def loop_within_a_finished_loop():
    def step(w):
        return lax.while_loop(lambda w: w > 0.1, _backtrack, w)

    agrees_with_the_jitted_step(_zero_in_some_runs, step)


if __name__ == "__main__":
    globals()[sys.argv[1]]()

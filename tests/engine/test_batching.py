"""`map_runs` with runs last must agree with `jax.vmap` on any function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_adasgd.engine.traced._batching import map_runs

MATRIX = np.arange(16, dtype=np.float32).reshape(4, 4) / 10


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (3 * g,))

FUNCTIONS = {
    "broadcasts": lambda x, s: x * s + MATRIX[:1] - x[:, :1] ** 2 / jnp.abs(s) ** 0.5,
    "unmapped": lambda x, s: (MATRIX * 2, 1.0, x),
    "select": lambda x, s: (
        jnp.where(s > 0, x, 0) + jnp.where(MATRIX > 1, s, x).clip(0, 1)
    ),
    "products": lambda x, s: (x @ MATRIX, MATRIX @ x, x @ x, x[0] @ x[1]),
    "shapes": lambda x, s: jnp.concatenate(
        [x.T.ravel(), MATRIX[0], s[None], x.ravel("F")]
    ),
    "indexing": lambda x, s: (
        x[x.argmax(0), 1],
        x.at[1].add(s),
        jnp.sort(x),
        jnp.cumsum(x),
    ),
    "control": lambda x, s: jax.lax.cond(
        s > 0, lambda: x, lambda: jax.lax.scan(lambda c, r: (c + r, c), x[0], x)[1]
    ),
    "loop": lambda x, s: jax.lax.while_loop(
        lambda c: c < 9, lambda c: c + s * s + 1, s
    ),
    "derivatives": lambda x, s: jax.value_and_grad(
        lambda x: jax.checkpoint(jax.nn.logsumexp)(doubled(jax.nn.relu(x)))
    )(x),
    "linalg": lambda x, s: jnp.linalg.solve(x @ x.T + jnp.eye(4), x[0]),
    "convolution": lambda x, s: jnp.convolve(x[0], x[1]),
    "random": lambda x, s: jax.random.normal(jax.random.key((9 * s).astype(int)), (2,)),
}


# With four runs, a run axis in the wrong place would still give valid shapes.
@pytest.mark.parametrize("name", FUNCTIONS)
def test_agrees_with_vmap(name):
    generator = np.random.default_rng(0)
    args = generator.normal(size=(4, 4, 4)), np.array([0.5, -1.0, 2.0, -0.3])
    got = jax.jit(lambda *a: map_runs(FUNCTIONS[name], -1, *a))(*args)
    wanted = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(*args)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6, strict=True)

"""The jobs whose checkpoints release 0.2 wrote into fixtures/checkpoints_0_2."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import optax_adasgd as oa
from tests.helpers import QUADRATIC, SIGNS, regression_data

STORED_RUNS = 48
X, Y = (array.astype(np.float32) for array in regression_data(64, 8))


def normalized(rngs):
    return nnx.Sequential(
        nnx.Linear(8, 16, use_bias=False, rngs=rngs),
        nnx.BatchNorm(16, momentum=0.9, rngs=rngs),
        nnx.tanh,
        nnx.Dropout(0.2, rngs=rngs),
        nnx.Linear(16, 1, rngs=rngs),
    )


def nnx_in_epochs(**options):
    def loss(model, batch):
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)

    problem = oa.Problem.from_nnx(normalized, loss, (X, Y))
    job = problem, oa.adasgd(0.5), oa.oracles.epochs(16)
    return [oa.simulate(*job, steps=12, seed=3, **options)]


def chaotic_network(learning_rate=0.5, steps=200, **options):
    """A rounding error decides where a run ends."""

    def init(key):
        first, second = jax.random.split(key)
        return jax.random.normal(first, (8, 16)), jax.random.normal(second, (16,)) / 4

    def loss(weights, batch):
        return jnp.mean((jnp.sin(batch[0] @ weights[0]) @ weights[1] - batch[1]) ** 2)

    problem = oa.Problem.from_data(loss, init, (X, Y))
    job = problem, optax.adam(learning_rate), oa.oracles.minibatch(8)
    return [oa.simulate(*job, steps=steps, seed=3, metrics="final_loss", **options)]


def long_chaotic_network(**options):
    return chaotic_network(0.3, 1500, **options)


def sweep(**options):
    grid = {"learning_rate": [0.1, 1.0], "gamma": [1e-6, 2]}
    return list(oa.sweep(QUADRATIC, oa.adasgd, SIGNS, grid, steps=10, **options))


def comparison(**options):
    rivals = {"adasgd": oa.adasgd(1.0), "slow": optax.adam(0.01), "fast": optax.adam(1)}
    job = oa.problems.least_squares(X, Y), rivals, oa.oracles.minibatch(4)
    both = oa.compare(*job, steps=10, **options)
    return [both[name] for name in rivals]


# Each gives a list of results, in the order of the names of their files.
JOBS = {
    "nnx_in_epochs/job.npz": nnx_in_epochs,
    "chaotic_network/job.npz": chaotic_network,
    "long_chaotic_network/job.npz": long_chaotic_network,
    "sweep": sweep,
    "comparison": comparison,
}

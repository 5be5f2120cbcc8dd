"""The jobs whose checkpoints release 0.3 wrote into fixtures/checkpoints_0_3."""

import jax
import jax.numpy as jnp
import optax
from flax import linen, nnx
from flax.training.train_state import TrainState

import optax_adasgd as oa
from tests.released_0_2 import X, Y, normalized

STORED_RUNS = 24


def _error(predicted, batch):
    return jnp.mean((predicted[:, 0] - batch[1]) ** 2)


def _nnx_loop():
    def init(key, optimizer):
        model = normalized(nnx.Rngs(key))
        return model, nnx.Optimizer(model, optimizer, wrt=nnx.Param)

    def step(state, optimizer, batch, key):
        model, trainer = state
        trainer.update(model, nnx.grad(lambda m: _error(m(batch[0]), batch))(model))
        return state

    def loss(state, batch):
        state[0].eval()
        return _error(state[0](batch[0]), batch)

    return oa.Loop(init, step, (X, Y), loss=loss, name="NNX")


def _linen_loop():
    model = linen.Dense(1)

    def init(key, optimizer):
        params = model.init(key, X)
        return TrainState.create(apply_fn=model.apply, params=params, tx=optimizer)

    def step(state, optimizer, batch, key):
        noisy = batch[0] + jax.random.normal(key, batch[0].shape) / 10
        gradient = jax.grad(lambda p: _error(model.apply(p, noisy), batch))
        return state.apply_gradients(grads=gradient(state.params))

    def loss(state, batch):
        return _error(model.apply(state.params, batch[0]), batch)

    return oa.Loop(init, step, (X, Y), loss=loss, name="Linen")


def loop(**options):
    job = _nnx_loop(), oa.adasgd(0.5), oa.oracles.epochs(16)
    return [oa.simulate(*job, steps=12, seed=3, **options)]


def sweep_of_a_loop(**options):
    """All runs of the last point diverge."""
    job = _linen_loop(), optax.sgd, oa.oracles.minibatch(8)
    grid = {"learning_rate": [0.01, 0.05, 1e30]}
    return list(oa.sweep(*job, grid, steps=10, record_at=[5, 10], **options))


def tune(**options):
    job = _linen_loop(), optax.sgd, oa.oracles.minibatch(8)
    grid = {"learning_rate": [0.001, 0.01, 0.1, 0.3]}
    return oa.tune(*job, grid, "final_loss", steps=10, q=0.5, **options)


# Each gives a list of results, in the order of the names of their files.
JOBS = {"loop/job.npz": loop, "sweep_of_a_loop": sweep_of_a_loop}

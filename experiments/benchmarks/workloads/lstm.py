"""An LSTM in Equinox that tells by its phase whether a noisy wave rises at its end."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

LEARNING_RATE, BATCH_SIZE, WIDTH, LENGTH = 3e-3, 32, 32, 24
_generator = np.random.default_rng(0)
_angles = _generator.uniform(0, 7, (256, 1)) + np.linspace(0, 6, LENGTH)
_waves = np.stack([np.sin(_angles), np.cos(2 * _angles)], -1)
DATA = {
    "wave": np.float32(_waves + _generator.normal(0, 0.3, _waves.shape)),
    "rises": np.float32(np.cos(_angles[:, -1]) > 0),
}


class Classifier(eqx.Module):
    cell: eqx.nn.LSTMCell
    head: eqx.nn.Linear

    def __init__(self, key):
        first, second = jax.random.split(key)
        self.cell = eqx.nn.LSTMCell(2, WIDTH, key=first)
        self.head = eqx.nn.Linear(WIDTH, "scalar", key=second)

    def __call__(self, wave):
        zeros = jnp.zeros(WIDTH), jnp.zeros(WIDTH)
        (hidden, _), _ = jax.lax.scan(lambda s, x: (self.cell(x, s), None), zeros, wave)
        return self.head(hidden)


def loss(model, batch):
    logits = jax.vmap(model)(batch["wave"])
    return optax.sigmoid_binary_cross_entropy(logits, batch["rises"]).mean()


def make_optimizer(learning_rate):
    return optax.adam(learning_rate)


def init(key, optimizer):
    model = Classifier(key)
    return model, optimizer.init(eqx.filter(model, eqx.is_array))


@eqx.filter_jit
def step(state, optimizer, batch, key):
    model, opt_state = state
    value, grads = eqx.filter_value_and_grad(loss)(model, batch)
    updates, opt_state = optimizer.update(grads, opt_state)
    return (eqx.apply_updates(model, updates), opt_state), value


@eqx.filter_jit
def evaluate(state, batch):
    return loss(state[0], batch)

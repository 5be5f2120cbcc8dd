"""An autoencoder in Equinox, of convolutions whose stride is their window."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

LEARNING_RATE, BATCH_SIZE = 3e-3, 16
DATA = np.float32(load_digits().images[:128, None].repeat(3, 2).repeat(3, 3) / 16)


class Autoencoder(eqx.Module):
    layers: list

    def __init__(self, key):
        keys = jax.random.split(key, 3)
        self.layers = [
            eqx.nn.Conv2d(1, 12, 3, stride=3, key=keys[0]),
            eqx.nn.Conv2d(12, 24, 2, stride=2, key=keys[1]),
            eqx.nn.ConvTranspose2d(24, 1, 6, stride=6, key=keys[2]),
        ]

    def __call__(self, image):
        for layer in self.layers[:-1]:
            image = jax.nn.silu(layer(image))
        return self.layers[-1](image)


def loss(model, images):
    return jnp.mean((jax.vmap(model)(images) - images) ** 2)


def make_optimizer(learning_rate):
    return optax.adam(learning_rate)


def init(key, optimizer):
    model = Autoencoder(key)
    return model, optimizer.init(eqx.filter(model, eqx.is_array))


@eqx.filter_jit
def step(state, optimizer, images, key):
    model, opt_state = state
    value, grads = eqx.filter_value_and_grad(loss)(model, images)
    updates, opt_state = optimizer.update(grads, opt_state)
    return (eqx.apply_updates(model, updates), opt_state), value


@eqx.filter_jit
def evaluate(state, images):
    return loss(state[0], images)

"""A physics-informed network for Burgers' equation, on new points at each step."""

import itertools

import jax
import jax.numpy as jnp
import optax

LEARNING_RATE, POINTS, VISCOSITY = 1e-3, 128, 0.01 / jnp.pi
WIDTHS = 2, 20, 20, 20, 1


def velocity(layers, x, t):
    """It meets the conditions at the start and at the boundary by construction."""
    hidden = jnp.stack([x, t])
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    weights, bias = layers[-1]
    return t * (1 - x**2) * (hidden @ weights + bias)[0] - jnp.sin(jnp.pi * x)


def residual(layers, x, t):
    along_x = jax.grad(velocity, 1)
    rate = jax.grad(velocity, 2)(layers, x, t)
    transport = velocity(layers, x, t) * along_x(layers, x, t)
    return rate + transport - VISCOSITY * jax.grad(along_x, 1)(layers, x, t)


def loss(layers, key):
    x, t = jax.random.uniform(key, (2, POINTS))
    return jnp.mean(jax.vmap(residual, (None, 0, 0))(layers, 2 * x - 1, t) ** 2)


def make_optimizer(learning_rate):
    return optax.adam(learning_rate)


def init(key, optimizer):
    glorot = jax.nn.initializers.glorot_normal()
    pairs = zip(jax.random.split(key, 4), itertools.pairwise(WIDTHS), strict=True)
    layers = [(glorot(own, shape), jnp.zeros(shape[1])) for own, shape in pairs]
    return layers, optimizer.init(layers)


@jax.jit(static_argnums=1)
def step(state, optimizer, batch, key):
    layers, opt_state = state
    value, grads = jax.value_and_grad(loss)(layers, key)
    updates, opt_state = optimizer.update(grads, opt_state)
    return (optax.apply_updates(layers, updates), opt_state), value

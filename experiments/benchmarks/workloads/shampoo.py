"""A dense network under Shampoo (Gupta, Koren and Singer, 2018), written for Optax."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ._digits import TRAINING

LEARNING_RATE, BATCH_SIZE, DATA = 0.1, 32, TRAINING


class ShampooState(NamedTuple):
    count: jax.Array
    statistics: Any
    roots: Any


def inverse_fourth_root(matrix):
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * values**-0.25) @ vectors.T


def scale_by_shampoo(damping=0.01, refresh_every=5):
    def init_fn(params):
        eyes = [tuple(jnp.eye(size) for size in w.shape) for w in params]
        return ShampooState(
            jnp.zeros((), jnp.int32), optax.tree.scale(damping, eyes), eyes
        )

    def update_fn(grads, state, params=None):
        products = [(g @ g.T, g.T @ g) for g in grads]
        statistics = optax.tree.add(state.statistics, products)
        roots = jax.lax.cond(
            state.count % refresh_every == 0,
            lambda: jax.tree.map(inverse_fourth_root, statistics),
            lambda: state.roots,
        )
        updates = [
            left @ g @ right for g, (left, right) in zip(grads, roots, strict=True)
        ]
        return updates, ShampooState(state.count + 1, statistics, roots)

    return optax.GradientTransformation(init_fn, update_fn)


def make_optimizer(learning_rate):
    return optax.chain(scale_by_shampoo(), optax.scale_by_learning_rate(learning_rate))


def cross_entropy(weights, batch):
    logits = jnp.tanh(batch["image"] @ weights[0]) @ weights[1]
    return optax.softmax_cross_entropy_with_integer_labels(
        logits, batch["label"]
    ).mean()


def init(key, optimizer):
    draw, (first, second) = jax.nn.initializers.glorot_uniform(), jax.random.split(key)
    weights = [draw(first, (64, 48)), draw(second, (48, 10))]
    return weights, optimizer.init(weights)


@functools.partial(jax.jit, static_argnums=1)
def step(state, optimizer, batch, key):
    weights, opt_state = state
    loss, grads = jax.value_and_grad(cross_entropy)(weights, batch)
    updates, opt_state = optimizer.update(grads, opt_state, weights)
    logs = {"loss": loss, "update_norm": optax.tree.norm(updates)}
    return (optax.apply_updates(weights, updates), opt_state), logs


@jax.jit
def evaluate(state, batch):
    return cross_entropy(state[0], batch)

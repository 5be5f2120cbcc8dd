"""Gradient accumulation, validation now and then, and a stop once that stalls."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ._digits import TRAINING, VALIDATION

LEARNING_RATE, BATCH_SIZE, DATA = 0.01, 8, TRAINING
ACCUMULATE, VALIDATE_EVERY, PATIENCE = 2, 10, 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Progress:
    params: Any
    opt_state: Any
    best_params: Any
    best_loss: float = float("inf")
    strikes: int = 0
    count: int = 0


def cross_entropy(params, batch):
    hidden = jax.nn.relu(batch["image"] @ params["w1"] + params["b1"])
    logits = hidden @ params["w2"] + params["b2"]
    return optax.softmax_cross_entropy_with_integer_labels(
        logits, batch["label"]
    ).mean()


def make_optimizer(learning_rate):
    return optax.MultiSteps(optax.adam(learning_rate), ACCUMULATE)


def init(key, optimizer):
    first, second = jax.random.split(key)
    params = {
        "w1": jax.random.normal(first, (64, 32)) / 8,
        "b1": jnp.zeros(32),
        "w2": jax.random.normal(second, (32, 10)) / 6,
        "b2": jnp.zeros(10),
    }
    return Progress(params, optimizer.init(params), best_params=params)


def validate(progress):
    loss = cross_entropy(progress.params, VALIDATION)
    improved = dataclasses.replace(
        progress, best_params=progress.params, best_loss=loss, strikes=0
    )
    stalled = dataclasses.replace(progress, strikes=progress.strikes + 1)
    return optax.tree.where(loss < progress.best_loss, improved, stalled), loss


@functools.partial(jax.jit, static_argnums=1)
def step(progress, optimizer, batch, key):
    loss, grads = jax.value_and_grad(cross_entropy)(progress.params, batch)
    updates, opt_state = optimizer.update(grads, progress.opt_state, progress.params)
    has_stopped = progress.strikes >= PATIENCE
    stepped = optax.apply_updates(progress.params, updates)
    progress = dataclasses.replace(
        progress,
        params=optax.tree.where(has_stopped, progress.params, stepped),
        opt_state=opt_state,
        count=progress.count + 1,
    )
    is_due = progress.count % VALIDATE_EVERY == 0
    progress, val_loss = jax.lax.cond(
        is_due, validate, lambda p: (p, jnp.nan), progress
    )
    return progress, {"loss": loss, "val_loss": val_loss, "stopped": has_stopped}


@jax.jit
def evaluate(progress, batch):
    return cross_entropy(progress.best_params, batch)

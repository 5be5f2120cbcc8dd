"""A convolutional network in float16, with loss scaling and BatchNorm over replicas."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn
from flax.training import dynamic_scale, train_state

from ._digits import TRAINING

LEARNING_RATE, BATCH_SIZE, REPLICAS, DATA = 0.05, 32, 2, TRAINING


class Network(nn.Module):
    @nn.compact
    def __call__(self, images, train):
        x = nn.Conv(8, (3, 3), dtype=jnp.float16)(images.reshape(-1, 8, 8, 1))
        x = nn.BatchNorm(
            not train, momentum=0.9, dtype=jnp.float16, axis_name="replica"
        )(x)
        x = nn.avg_pool(nn.relu(x), (2, 2), (2, 2)).reshape(len(x), -1)
        return nn.Dense(10, dtype=jnp.float16)(x).astype(jnp.float32)


class TrainState(train_state.TrainState):
    batch_stats: Any
    scale: dynamic_scale.DynamicScale
    grad_norm: float = 0.0


def make_optimizer(learning_rate):
    return optax.sgd(learning_rate, momentum=0.9, nesterov=True)


def init(key, tx):
    variables = Network().init(key, DATA["image"][:1], train=False)
    # So large a scale overflows in the first steps, which are then skipped.
    scale = dynamic_scale.DynamicScale(scale=2.0**21, growth_interval=100)
    return TrainState.create(apply_fn=Network().apply, tx=tx, scale=scale, **variables)


def replica_step(state, batch):
    def loss_fn(params):
        variables = {"params": params, "batch_stats": state.batch_stats}
        logits, new = state.apply_fn(
            variables, batch["image"], True, mutable="batch_stats"
        )
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch["label"])
        return losses.mean(), new["batch_stats"]

    differentiate = state.scale.value_and_grad(
        loss_fn, has_aux=True, axis_name="replica"
    )
    scale, is_finite, (loss, batch_stats), grads = differentiate(state.params)
    new = state.apply_gradients(grads=grads, batch_stats=batch_stats, scale=scale)
    params, opt_state = jax.tree.map(
        lambda stepped, old: jnp.where(is_finite, stepped, old),
        (new.params, new.opt_state),
        (state.params, state.opt_state),
    )
    new = new.replace(
        params=params, opt_state=opt_state, grad_norm=optax.tree.norm(grads)
    )
    return new, {"loss": jax.lax.pmean(loss, "replica"), "skipped": ~is_finite}


@jax.jit
def train_step(state, batch):
    shards = jax.tree.map(lambda x: x.reshape(REPLICAS, -1, *x.shape[1:]), batch)
    replicas = jax.vmap(replica_step, (None, 0), axis_name="replica")(state, shards)
    return jax.tree.map(lambda x: x[0], replicas)


def step(state, tx, batch, key):
    return train_step(state, batch)


@jax.jit
def evaluate(state, batch):
    variables = {"params": state.params, "batch_stats": state.batch_stats}
    logits = state.apply_fn(variables, batch["image"], False)
    return optax.softmax_cross_entropy_with_integer_labels(
        logits, batch["label"]
    ).mean()

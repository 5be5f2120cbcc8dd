"""Small models on digits, each with a trait that could slow the engine down.

Each class has the names of a module in `workloads`.
"""

import jax
import jax.numpy as jnp
import optax
from flax import linen
from flax.training.train_state import TrainState
from workloads._digits import TRAINING, VALIDATION


def cross_entropy(logits, batch):
    return optax.softmax_cross_entropy_with_integer_labels(
        logits, batch["label"]
    ).mean()


class Digits:
    LEARNING_RATE, BATCH_SIZE, DATA = 0.01, 16, TRAINING

    def make_optimizer(self, learning_rate):
        return optax.adam(learning_rate)

    def evaluate(self, state, batch):
        return self.loss(state[0], batch)


class AsTrainState(Digits):
    network = linen.Sequential([linen.Dense(16), linen.relu, linen.Dense(10)])

    def init(self, key, optimizer):
        params = self.network.init(key, self.DATA["image"][:1])
        return TrainState.create(apply_fn=None, params=params, tx=optimizer)

    def loss(self, params, batch):
        return cross_entropy(self.network.apply(params, batch["image"]), batch)

    def step(self, state, optimizer, batch, key):
        loss, grads = jax.value_and_grad(self.loss)(state.params, batch)
        return state.apply_gradients(grads=grads), loss

    def evaluate(self, state, batch):
        return self.loss(state.params, batch)


class WithValidation(AsTrainState):
    def step(self, state, optimizer, batch, key):
        state, loss = super().step(state, optimizer, batch, key)
        val_loss = jax.lax.cond(
            state.step % 100 == 0,
            lambda: self.loss(state.params, VALIDATION),
            lambda: jnp.nan,
        )
        return state, {"loss": loss, "val_loss": val_loss}


class WithAdamW(AsTrainState):
    def make_optimizer(self, learning_rate):
        return optax.adamw(learning_rate)


class WithSmoothing(AsTrainState):
    def __init__(self, smoothing=0.1):
        self.smoothing = smoothing

    def loss(self, params, batch):
        labels = optax.smooth_labels(jax.nn.one_hot(batch["label"], 10), self.smoothing)
        logits = self.network.apply(params, batch["image"])
        return optax.softmax_cross_entropy(logits, labels).mean()


class WithManyLogs(AsTrainState):
    """It logs the mean of 99 of the first layer's rows and columns."""

    def step(self, state, optimizer, batch, key):
        state, loss = super().step(state, optimizer, batch, key)
        kernel = state.params["params"]["layers_0"]["kernel"]
        rows = {f"row {i}": kernel[i % 64, i // 64 :].mean() for i in range(99)}
        return state, {"loss": loss, **rows}


class WithManyLeaves(Digits):
    """The sum of 100 linear models, each on four pixels and with its own bias."""

    def init(self, key, optimizer):
        weights = jax.random.normal(key, (100, 4, 10)) / 20
        params = [(each, jnp.zeros(10)) for each in weights]
        return params, optimizer.init(params)

    def loss(self, params, batch):
        image = batch["image"]
        parts = [image[:, i % 60 :][:, :4] @ w + b for i, (w, b) in enumerate(params)]
        return cross_entropy(sum(parts), batch)

    def step(self, state, optimizer, batch, key):
        params, opt_state = state
        loss, grads = jax.value_and_grad(self.loss)(params, batch)
        updates, opt_state = optimizer.update(grads, opt_state)
        return (optax.apply_updates(params, updates), opt_state), loss

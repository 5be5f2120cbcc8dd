"""The README's network on digits, with several ways to write its training loop.

Each class has the names of a module in `workloads`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from flax import linen, nnx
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


class InNNX(Digits):
    def init(self, key, optimizer):
        rngs = nnx.Rngs(key)
        first, last = nnx.Linear(64, 16, rngs=rngs), nnx.Linear(16, 10, rngs=rngs)
        model = nnx.Sequential(first, nnx.relu, last)
        return model, nnx.Optimizer(model, optimizer, wrt=nnx.Param)

    def loss(self, model, batch):
        return cross_entropy(model(batch["image"]), batch)

    def step(self, state, optimizer, batch, key):
        model, trainer = state
        loss, grads = nnx.value_and_grad(self.loss)(model, batch)
        trainer.update(model, grads)
        return state, loss


class WithMultiSteps(InNNX):
    def make_optimizer(self, learning_rate):
        return optax.MultiSteps(optax.adam(learning_rate), 2)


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


class InEquinox(Digits):
    def init(self, key, optimizer):
        model = eqx.nn.MLP(64, 10, 16, 1, key=key)
        return model, optimizer.init(eqx.filter(model, eqx.is_array))

    def loss(self, model, batch):
        return cross_entropy(jax.vmap(model)(batch["image"]), batch)

    @eqx.filter_jit
    def step(self, state, optimizer, batch, key):
        model, opt_state = state
        loss, grads = eqx.filter_value_and_grad(self.loss)(model, batch)
        updates, opt_state = optimizer.update(grads, opt_state)
        return (eqx.apply_updates(model, updates), opt_state), loss


FORMS = {
    "NNX": InNNX(),
    "TrainState": AsTrainState(),
    "Equinox": InEquinox(),
    "MultiSteps": WithMultiSteps(),
}

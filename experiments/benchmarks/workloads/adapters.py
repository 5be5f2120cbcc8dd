"""Low-rank adapters on a frozen network in NNX. The frozen weights are in the state."""

import itertools

import optax
from flax import nnx

from ._digits import TRAINING

LEARNING_RATE, BATCH_SIZE, DATA = 3e-3, 8, TRAINING
WIDTHS, RANK = (64, 256, 256, 256, 10), 4
PRETRAINED = [
    nnx.Linear(*sizes, rngs=nnx.Rngs(depth))
    for depth, sizes in enumerate(itertools.pairwise(WIDTHS))
]


class Adapted(nnx.Module):
    def __init__(self, rngs):
        self.layers = nnx.List(
            nnx.LoRA(
                base.in_features,
                RANK,
                base.out_features,
                base_module=nnx.clone(base),
                rngs=rngs,
            )
            for base in PRETRAINED
        )
        self.dropout = nnx.Dropout(0.1, rngs=rngs)

    def __call__(self, x):
        for layer in self.layers[:-1]:
            x = nnx.gelu(layer(x))
        return self.layers[-1](self.dropout(x))


def loss_fn(model, batch):
    logits = model(batch["image"])
    return optax.softmax_cross_entropy_with_integer_labels(
        logits, batch["label"]
    ).mean()


def make_optimizer(learning_rate):
    return optax.adamw(learning_rate)


def init(key, tx):
    model = Adapted(nnx.Rngs(key))
    return model, nnx.Optimizer(model, tx, wrt=nnx.LoRAParam)


@nnx.jit
def train_step(model, optimizer, batch):
    only_adapters = nnx.DiffState(0, nnx.LoRAParam)
    loss, grads = nnx.value_and_grad(loss_fn, argnums=only_adapters)(model, batch)
    optimizer.update(model, grads)
    return loss


def step(state, tx, batch, key):
    return state, train_step(*state, batch)


def evaluate(state, batch):
    model = nnx.clone(state[0])
    model.eval()
    return loss_fn(model, batch)

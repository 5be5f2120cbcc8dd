"""A small GPT in NNX, with dropout and Muon, that learns to repeat a sequence."""

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

LEARNING_RATE, BATCH_SIZE, WIDTH, TOKENS, LENGTH = 1e-2, 8, 48, 20, 24
DATA = np.tile(np.random.default_rng(0).integers(TOKENS, size=(128, 5)), 5)
DATA = DATA.astype(np.int32)


class Block(nnx.Module):
    def __init__(self, rngs):
        self.first_norm = nnx.LayerNorm(WIDTH, rngs=rngs)
        self.attention = nnx.MultiHeadAttention(4, WIDTH, decode=False, rngs=rngs)
        self.second_norm = nnx.LayerNorm(WIDTH, rngs=rngs)
        self.up = nnx.Linear(WIDTH, 4 * WIDTH, rngs=rngs)
        self.down = nnx.Linear(4 * WIDTH, WIDTH, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)

    def __call__(self, x, train):
        mask = nnx.make_causal_mask(x[..., 0])
        x = x + self.attention(self.first_norm(x), mask=mask)
        hidden = self.down(nnx.gelu(self.up(self.second_norm(x))))
        return x + self.dropout(hidden, deterministic=not train)


class GPT(nnx.Module):
    def __init__(self, rngs):
        self.tokens = nnx.Embed(TOKENS, WIDTH, rngs=rngs)
        self.positions = nnx.Embed(LENGTH, WIDTH, rngs=rngs)
        self.first, self.second = Block(rngs), Block(rngs)
        self.head = nnx.Linear(WIDTH, TOKENS, rngs=rngs)

    def __call__(self, tokens, train):
        x = self.tokens(tokens) + self.positions(jnp.arange(LENGTH))
        return self.head(self.second(self.first(x, train), train))


def loss(model, tokens, train):
    logits = model(tokens[:, :-1], train)
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()


def make_optimizer(learning_rate):
    return optax.contrib.muon(learning_rate)


def init(key, optimizer):
    model = GPT(nnx.Rngs(key))
    return model, nnx.Optimizer(model, optimizer, wrt=nnx.Param)


@nnx.jit
def train_step(model, trainer, tokens):
    value, grads = nnx.value_and_grad(loss)(model, tokens, True)
    trainer.update(model, grads)
    return value


def step(state, optimizer, tokens, key):
    return state, train_step(*state, tokens)


def evaluate(state, tokens):
    return loss(state[0], tokens, False)

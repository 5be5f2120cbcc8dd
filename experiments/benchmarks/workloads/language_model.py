"""A causal transformer in Linen that learns to add, with warm-up and cosine decay."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from flax.training import train_state

LEARNING_RATE, BATCH_SIZE, WIDTH = 3e-3, 8, 32
ALPHABET = " 0123456789+="
_pairs = np.random.default_rng(0).integers(1000, size=(256, 2))
_lines = [f"{a}+{b}={a + b}".ljust(13) for a, b in _pairs]
DATA = np.int32([[ALPHABET.index(letter) for letter in line] for line in _lines])


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens, train):
        embed = nn.Embed(len(ALPHABET), WIDTH)
        x = embed(tokens) + nn.Embed(tokens.shape[1], WIDTH)(
            jnp.arange(tokens.shape[1])
        )
        for _ in range(2):
            attention = nn.MultiHeadDotProductAttention(num_heads=4)
            x = x + attention(nn.LayerNorm()(x), mask=nn.make_causal_mask(tokens))
            hidden = nn.gelu(nn.Dense(2 * WIDTH)(nn.LayerNorm()(x)))
            x = x + nn.Dropout(0.1, deterministic=not train)(nn.Dense(WIDTH)(hidden))
        return embed.attend(nn.LayerNorm()(x))


def next_token_loss(params, tokens, dropout_key=None):
    logits = Transformer().apply(
        params, tokens[:, :-1], dropout_key is not None, rngs=dropout_key
    )
    targets = tokens[:, 1:]
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, targets)
    is_text = targets != 0
    accuracy = jnp.mean(logits.argmax(-1) == targets, where=is_text)
    return (losses * is_text).sum() / is_text.sum(), accuracy


def make_optimizer(learning_rate):
    schedule = optax.warmup_cosine_decay_schedule(0.0, learning_rate, 5, 1000)

    def matrices(params):
        return jax.tree.map(lambda x: x.ndim > 1, params)

    adamw = optax.adamw(schedule, b2=0.95, weight_decay=0.1, mask=matrices)
    return optax.chain(optax.clip_by_global_norm(1.0), adamw)


def init(key, tx):
    params = Transformer().init(key, DATA[:1, :-1], False)
    return train_state.TrainState.create(apply_fn=None, params=params, tx=tx)


@functools.partial(jax.jit, donate_argnums=0)
def train_step(state, tokens, key):
    differentiate = jax.value_and_grad(next_token_loss, has_aux=True)
    (loss, accuracy), grads = differentiate(state.params, tokens, key)
    logs = {"loss": loss, "accuracy": accuracy, "grad_norm": optax.tree.norm(grads)}
    return state.apply_gradients(grads=grads), logs


def step(state, tx, tokens, key):
    return train_step(state, tokens, key)


@jax.jit
def evaluate(state, tokens):
    return next_token_loss(state.params, tokens)[0]

"""A score-based diffusion model in Equinox: a mixer on patches of 4 x 4 pixels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from sklearn.datasets import load_digits

LEARNING_RATE, BATCH_SIZE, WIDTH, PATCHES = 1e-3, 16, 32, 16
DATA = np.float32(load_digits().images[:256, None].repeat(2, 2).repeat(2, 3) / 8 - 1)


class MixerBlock(eqx.Module):
    across: eqx.nn.MLP
    within: eqx.nn.MLP
    norm: eqx.nn.LayerNorm

    def __init__(self, key):
        first, second = jr.split(key)
        self.across = eqx.nn.MLP(PATCHES, PATCHES, 32, 1, jax.nn.gelu, key=first)
        self.within = eqx.nn.MLP(WIDTH, WIDTH, 64, 1, jax.nn.gelu, key=second)
        self.norm = eqx.nn.LayerNorm((WIDTH, PATCHES))

    def __call__(self, y):
        y = y + jax.vmap(self.across)(self.norm(y))
        return y + jax.vmap(self.within, in_axes=1, out_axes=1)(y)


class Mixer(eqx.Module):
    patch: eqx.nn.Conv2d
    blocks: list
    unpatch: eqx.nn.ConvTranspose2d
    end_time: float = 10.0

    def __init__(self, key):
        first, last, *others = jr.split(key, 4)
        self.patch = eqx.nn.Conv2d(2, WIDTH, 4, stride=4, key=first)
        self.blocks = [MixerBlock(each) for each in others]
        self.unpatch = eqx.nn.ConvTranspose2d(WIDTH, 1, 4, stride=4, key=last)

    def __call__(self, t, image):
        y = self.patch(
            jnp.concatenate([image, jnp.full_like(image, t / self.end_time)])
        )
        y = y.reshape(WIDTH, PATCHES)
        for block in self.blocks:
            y = block(y)
        return self.unpatch(y.reshape(WIDTH, 4, 4))


def denoising_loss(model, images, key):
    def of_one(image, key):
        for_time, for_noise = jr.split(key)
        t = jr.uniform(for_time, minval=0.01, maxval=model.end_time)
        noise, std = jr.normal(for_noise, image.shape), jnp.sqrt(-jnp.expm1(-t))
        predicted = model(t, jnp.exp(-t / 2) * image + std * noise)
        return jnp.mean((std * predicted + noise) ** 2)

    return jax.vmap(of_one)(images, jr.split(key, len(images))).mean()


def make_optimizer(learning_rate):
    return optax.adabelief(learning_rate)


def init(key, optimizer):
    model = Mixer(key)
    return model, optimizer.init(eqx.filter(model, eqx.is_inexact_array))


@eqx.filter_jit
def step(state, optimizer, images, key):
    model, opt_state = state
    loss, grads = eqx.filter_value_and_grad(denoising_loss)(model, images, key)
    updates, opt_state = optimizer.update(grads, opt_state)
    return (eqx.apply_updates(model, updates), opt_state), loss


@eqx.filter_jit
def evaluate(state, images):
    return denoising_loss(state[0], images, jr.key(0))

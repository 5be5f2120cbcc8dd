"""Compares two optimizers on a small GAN, whose step knows nothing of this library."""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import optax_adasgd as oa

REAL = 2 + jax.random.normal(jax.random.key(0), (1000, 1)) / 2


def init(key, optimizer):
    rngs = nnx.Rngs(key)
    first, last = nnx.Linear(1, 16, rngs=rngs), nnx.Linear(16, 1, rngs=rngs)
    players = nnx.Linear(1, 1, rngs=rngs), nnx.Sequential(first, nnx.tanh, last)
    return [(each, nnx.Optimizer(each, optimizer, wrt=nnx.Param)) for each in players]


def step(state, optimizer, real, key):
    (generator, for_generator), (critic, for_critic) = state
    noise = jax.random.normal(key, real.shape)

    def critic_loss(critic, fake):
        return jnp.mean(nnx.softplus(-critic(real)) + nnx.softplus(critic(fake)))

    def generator_loss(generator, critic):
        return jnp.mean(nnx.softplus(-critic(generator(noise))))

    for_critic.update(critic, nnx.grad(critic_loss)(critic, generator(noise)))
    for_generator.update(generator, nnx.grad(generator_loss)(generator, critic))
    return state


def distance(state):
    """Wasserstein's, between the real samples and as many generated ones."""
    fake = state[0][0](jax.random.normal(jax.random.key(1), REAL.shape))
    return jnp.mean(jnp.abs(jnp.sort(fake[:, 0]) - jnp.sort(REAL[:, 0])))


def main(runs=600, steps=2000):
    loop, batches = oa.Loop(init, step, REAL, name="GAN"), oa.oracles.minibatch(32)
    optimizers = {"adasgd": oa.adasgd(0.3), "adam": optax.adam(0.003, b1=0.5)}
    size = {"runs": runs, "steps": steps, "record_at": [1, steps]}
    both = oa.compare(loop, optimizers, batches, metrics=distance, **size)
    print(both)
    return both


if __name__ == "__main__":
    main()

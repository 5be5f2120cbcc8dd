"""Compares AdaSGD and Adam on PPO for CartPole, and plots the return that it logs.

All but `main` is an ordinary training script, which knows nothing of this library.
The method is that of Schulman et al., "Proximal policy optimization algorithms", 2017.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn
from flax.training.train_state import TrainState

import optax_adasgd as oa

ENVIRONMENTS, ROLLOUT, LONGEST_EPISODE = 8, 64, 200
EPOCHS, MINIBATCHES = 4, 4
DISCOUNT, GAE_LAMBDA, CLIP = 0.98, 0.95, 0.2


class CartPole(NamedTuple):
    """A cart's place and speed, its pole's angle and spin, and the episode's length."""

    observation: jax.Array
    length: jax.Array


def reset(key):
    return CartPole(
        jax.random.uniform(key, (4,), minval=-0.05, maxval=0.05), jnp.int32(0)
    )


def push(env, action, key):
    """Pushes left or right for 0.02 s, as in Barto, Sutton and Anderson (1983)."""
    _, speed, angle, spin = env.observation
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    force = (20 * action - 10 + 0.05 * spin**2 * sin) / 1.1
    turning = (9.8 * sin - cos * force) / (2 / 3 - cos**2 / 22)
    rates = jnp.array([speed, force - turning * cos / 22, spin, turning])
    env = CartPole(env.observation + 0.02 * rates, env.length + 1)
    has_fallen = (abs(env.observation[0]) > 2.4) | (abs(env.observation[2]) > 0.21)
    done = has_fallen | (env.length == LONGEST_EPISODE)
    return optax.tree.where(done, reset(key), env), done, env.length


class ActorCritic(nn.Module):
    @nn.compact
    def __call__(self, observation):
        def network(outputs, gain):
            x = observation
            for _ in range(2):
                x = nn.Dense(64, kernel_init=nn.initializers.orthogonal(2**0.5))(x)
                x = nn.tanh(x)
            return nn.Dense(outputs, kernel_init=nn.initializers.orthogonal(gain))(x)

        return nn.log_softmax(network(2, gain=0.01)), network(1, gain=1.0)[..., 0]


class Experience(NamedTuple):
    observation: jax.Array
    action: jax.Array
    log_probs: jax.Array
    value: jax.Array
    done: jax.Array
    advantage: jax.Array = None


def play(agent, envs, key):
    """A rollout, and the mean return of the episodes that ended in it: NaN if none."""

    def act(envs, key):
        for_action, for_reset = jax.random.split(key)
        log_probs, value = agent.apply_fn(agent.params, envs.observation)
        action = jax.random.categorical(for_action, log_probs)
        keys = jax.random.split(for_reset, ENVIRONMENTS)
        moved, done, length = jax.vmap(push)(envs, action, keys)
        return moved, (
            Experience(envs.observation, action, log_probs, value, done),
            length,
        )

    envs, (seen, lengths) = jax.lax.scan(act, envs, jax.random.split(key, ROLLOUT))

    def look_back(later, now):
        (advantage, value), goes_on = later, DISCOUNT * (1 - now.done)
        # Each step earns 1 - DISCOUNT, so that values stay below 1.
        surprise = 1 - DISCOUNT + goes_on * value - now.value
        advantage = surprise + goes_on * GAE_LAMBDA * advantage
        return (advantage, now.value), advantage

    last = jnp.zeros(ENVIRONMENTS), agent.apply_fn(agent.params, envs.observation)[1]
    _, advantage = jax.lax.scan(look_back, last, seen, reverse=True)
    return envs, seen._replace(advantage=advantage), jnp.mean(lengths, where=seen.done)


def ppo_loss(params, agent, seen):
    log_probs, value = agent.apply_fn(params, seen.observation)
    chosen = jax.nn.one_hot(seen.action, 2)
    ratio = jnp.exp(jnp.sum(chosen * (log_probs - seen.log_probs), axis=-1))
    advantage = (seen.advantage - seen.advantage.mean()) / (seen.advantage.std() + 1e-8)
    gain = jnp.minimum(ratio * advantage, ratio.clip(1 - CLIP, 1 + CLIP) * advantage)
    return jnp.mean(optax.l2_loss(value, seen.value + seen.advantage) - gain)


def init(key, optimizer):
    for_params, for_envs = jax.random.split(key)
    envs = jax.vmap(reset)(jax.random.split(for_envs, ENVIRONMENTS))
    params = ActorCritic().init(for_params, envs.observation)
    return TrainState.create(
        apply_fn=ActorCritic().apply, params=params, tx=optimizer
    ), envs


def step(state, optimizer, batch, key):
    """One rollout, and a few epochs of learning from it."""
    for_rollout, for_epochs = jax.random.split(key)
    envs, seen, mean_return = play(*state, for_rollout)
    seen = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), seen)

    def learn(agent, rows):
        minibatch = jax.tree.map(lambda x: x[rows], seen)
        grads = jax.grad(ppo_loss)(agent.params, agent, minibatch)
        return agent.apply_gradients(grads=grads), None

    keys = jax.random.split(for_epochs, EPOCHS)
    orders = jax.vmap(lambda k: jax.random.permutation(k, len(seen.action)))(keys)
    agent, _ = jax.lax.scan(learn, state[0], orders.reshape(EPOCHS * MINIBATCHES, -1))
    return (agent, envs), {"return": mean_return}


def main(runs=32, steps=40, picture="ppo.png"):
    loop = oa.Loop(init, step, has_aux=True, name="PPO on CartPole")
    # On a coarse grid, `oa.tune` found no clearly better rate for either.
    optimizers = {"adasgd": oa.adasgd(1.0), "adam": optax.adam(0.003)}
    both = oa.compare(
        loop,
        optimizers,
        oa.oracles.exact(),  # The loop has no data to draw batches from.
        runs=runs,
        steps=steps,
        metrics=oa.higher_is_better("return"),
        record_at=range(2, steps + 1, 2),
    )
    print(both)
    ax = oa.report.plot_quantiles(both, "return", quantiles=[0.5])
    ax.set(xscale="linear", yscale="linear", xlabel="steps of PPO")
    ax.figure.savefig(picture)
    print(f"The figure is in {picture}.")
    return both


if __name__ == "__main__":
    main()

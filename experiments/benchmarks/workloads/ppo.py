"""PPO with a Gaussian policy on a pendulum, in Linen, with an optimizer per network."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn
from flax.linen.initializers import orthogonal
from flax.training.train_state import TrainState

LEARNING_RATE = 1e-3
NUM_ENVS, ROLLOUT, EPISODE, EPOCHS, MINIBATCHES = 8, 16, 40, 2, 2
GAMMA, LAMBDA, CLIP = 0.95, 0.95, 0.2


class Pendulum(NamedTuple):
    angle: jax.Array
    speed: jax.Array
    time: jax.Array
    earned: jax.Array

    def observe(self):
        return jnp.stack([jnp.cos(self.angle), jnp.sin(self.angle), self.speed], -1)


def reset(key):
    angle, speed = jax.random.uniform(key, (2,), minval=-1, maxval=1)
    return Pendulum(3 * angle, speed, jnp.int32(0), jnp.float32(0))


def env_step(key, env, torque):
    torque = jnp.clip(torque, -2, 2)
    reward = jnp.cos(env.angle) - 1 - 0.01 * env.speed**2
    speed = jnp.clip(env.speed + 0.75 * jnp.sin(env.angle) + 0.15 * torque, -8, 8)
    moved = Pendulum(env.angle + 0.05 * speed, speed, env.time + 1, env.earned + reward)
    done = moved.time == EPISODE
    return jax.lax.cond(done, lambda: reset(key), lambda: moved), reward, done, moved


class MLP(nn.Module):
    gain: float

    @nn.compact
    def __call__(self, x):
        for _ in range(2):
            x = nn.tanh(nn.Dense(64, kernel_init=orthogonal(2**0.5))(x))
        return nn.Dense(1, kernel_init=orthogonal(self.gain))(x)[..., 0]


class Policy(nn.Module):
    @nn.compact
    def __call__(self, x):
        return MLP(0.01)(x), jnp.exp(self.param("log_std", nn.initializers.zeros, ()))


def make_optimizer(learning_rate):
    def adam(rate):
        return optax.chain(optax.clip_by_global_norm(0.5), optax.adam(rate, eps=1e-5))

    return {"actor": adam(learning_rate), "critic": adam(3 * learning_rate)}


def init(key, optimizers):
    for_actor, for_critic, for_envs = jax.random.split(key, 3)
    envs = jax.vmap(reset)(jax.random.split(for_envs, NUM_ENVS))

    def create(model, key, tx):
        params = model.init(key, envs.observe())
        return TrainState.create(apply_fn=model.apply, params=params, tx=tx)

    actor = create(Policy(), for_actor, optimizers["actor"])
    return actor, create(MLP(1.0), for_critic, optimizers["critic"]), envs


def collect(actor, critic, envs, key):
    def act(envs, key):
        for_action, for_envs = jax.random.split(key)
        obs = envs.observe()
        mean, std = actor.apply_fn(actor.params, obs)
        action = mean + std * jax.random.normal(for_action, mean.shape)
        keys = jax.random.split(for_envs, NUM_ENVS)
        envs, reward, done, moved = jax.vmap(env_step)(keys, envs, action)
        log_prob = jax.scipy.stats.norm.logpdf(action, mean, std)
        return envs, (obs, action, log_prob, reward, done, moved.earned)

    envs, steps = jax.lax.scan(act, envs, jax.random.split(key, ROLLOUT))
    obs, action, log_prob, reward, done, earned = steps
    value = critic.apply_fn(critic.params, jnp.concatenate([obs, envs.observe()[None]]))
    errors = reward + GAMMA * (1 - done) * value[1:] - value[:-1]

    def accumulate(later, step):
        advantage = step[0] + GAMMA * LAMBDA * (1 - step[1]) * later
        return advantage, advantage

    _, advantage = jax.lax.scan(
        accumulate, jnp.zeros(NUM_ENVS), (errors, done), reverse=True
    )
    samples = obs, action, log_prob, advantage, advantage + value[:-1]
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), samples)
    return envs, flat, (earned * done).sum() / done.sum()


def learn(networks, minibatch):
    (actor, critic), (obs, action, old_log_prob, advantage, target) = (
        networks,
        minibatch,
    )
    advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)

    def actor_loss(params):
        log_prob = jax.scipy.stats.norm.logpdf(action, *actor.apply_fn(params, obs))
        ratio = jnp.exp(log_prob - old_log_prob)
        clipped = jnp.clip(ratio, 1 - CLIP, 1 + CLIP)
        return -jnp.minimum(ratio * advantage, clipped * advantage).mean()

    def critic_loss(params):
        return optax.l2_loss(critic.apply_fn(params, obs), target).mean()

    value_loss, grads = jax.value_and_grad(critic_loss)(critic.params)
    actor = actor.apply_gradients(grads=jax.grad(actor_loss)(actor.params))
    return (actor, critic.apply_gradients(grads=grads)), value_loss


@jax.jit
def update(actor, critic, envs, key):
    for_rollout, for_epochs = jax.random.split(key)
    envs, samples, episode_return = collect(actor, critic, envs, for_rollout)

    def epoch(networks, key):
        order = jax.random.permutation(key, NUM_ENVS * ROLLOUT).reshape(MINIBATCHES, -1)
        return jax.lax.scan(learn, networks, jax.tree.map(lambda x: x[order], samples))

    keys = jax.random.split(for_epochs, EPOCHS)
    (actor, critic), losses = jax.lax.scan(epoch, (actor, critic), keys)
    return (actor, critic, envs), {
        "return": episode_return,
        "value_loss": losses.mean(),
    }


def step(state, optimizers, batch, key):
    return update(*state, key)

"""Meta-learns a start and an inner learning rate through unrolled steps, on sines."""

import functools

import jax
import jax.numpy as jnp
import optax

LEARNING_RATE, TASKS, SHOTS, INNER_STEPS = 3e-3, 4, 10, 3
inner_optimizer = optax.inject_hyperparams(optax.sgd)(learning_rate=0.0, momentum=0.5)


def mean_squared_error(layers, x, y):
    for w, b in layers[:-1]:
        x = jax.nn.relu(x @ w + b)
    return jnp.mean((x @ layers[-1][0] + layers[-1][1] - y) ** 2)


def loss_after_adapting(meta, key):
    for_task, for_inputs = jax.random.split(key)
    amplitude, phase = jax.random.uniform(for_task, (2,), maxval=3)
    x = jax.random.uniform(for_inputs, (2, SHOTS, 1), minval=-3, maxval=3)
    y = amplitude * jnp.sin(x + phase)
    layers = meta["layers"]
    opt_state = inner_optimizer.init(layers)
    opt_state.hyperparams["learning_rate"] = jax.nn.sigmoid(meta["logit_rate"])
    for _ in range(INNER_STEPS):
        grads = jax.grad(mean_squared_error)(layers, x[0], y[0])
        updates, opt_state = inner_optimizer.update(grads, opt_state)
        layers = optax.apply_updates(layers, updates)
    return mean_squared_error(layers, x[1], y[1])


def make_optimizer(learning_rate):
    return optax.adam(learning_rate)


def init(key, optimizer):
    shapes, draw = [(1, 16), (16, 16), (16, 1)], jax.nn.initializers.lecun_normal()
    keys = jax.random.split(key, len(shapes))
    layers = [(draw(k, s), jnp.zeros(s[1])) for k, s in zip(keys, shapes, strict=True)]
    meta = {"layers": layers, "logit_rate": jnp.array(-4.0)}
    return meta, optimizer.init(meta)


@functools.partial(jax.jit, static_argnames="optimizer")
def step(state, optimizer, batch, key):
    meta, opt_state = state

    def outer_loss(meta):
        keys = jax.random.split(key, TASKS)
        return jax.vmap(loss_after_adapting, (None, 0))(meta, keys).mean()

    loss, grads = jax.value_and_grad(outer_loss)(meta)
    updates, opt_state = optimizer.update(grads, opt_state)
    logs = {"outer_loss": loss, "inner_rate": jax.nn.sigmoid(meta["logit_rate"])}
    return (optax.apply_updates(meta, updates), opt_state), logs

"""Training steps as their libraries' users write them, and a Python loop over one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen, nnx
from flax.training.train_state import TrainState

import optax_adasgd as oa

_X = np.random.default_rng(0).normal(size=(40, 3)).astype(np.float32)
DATA = {"x": _X, "y": np.sin(_X.sum(1, keepdims=True))}


def error(predicted, batch):
    return jnp.mean((predicted - batch["y"]) ** 2)


class Tied(nnx.Module):
    def __init__(self, rngs):
        self.first, self.last = nnx.Linear(3, 3, rngs=rngs), nnx.Linear(3, 1, rngs=rngs)
        self.again = self.first
        self.norm, self.drop = nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)
        self.scale = jax.random.uniform(rngs.params(), (3,)) + 1

    def __call__(self, x):
        return self.last(
            self.again(self.drop(self.norm(self.first(x)))) * self.scale[None]
        )


def nnx_init(key, optimizer):
    model = Tied(nnx.Rngs(key))
    return model, nnx.Optimizer(model, optimizer, wrt=nnx.Param)


@nnx.jit
def _nnx_update(model, optimizer, batch):
    optimizer.update(model, nnx.grad(lambda m: error(m(batch["x"]), batch))(model))


def nnx_step(state, optimizer, batch, key):
    _nnx_update(*state, batch)
    return state


def nnx_loss(state, batch):
    model = nnx.clone(state[0])
    model.eval()
    return error(model(batch["x"]), batch)


class Dense(linen.Module):
    @linen.compact
    def __call__(self, x, training=False):
        x = linen.Dropout(0.2)(linen.tanh(linen.Dense(4)(x)), not training)
        return linen.Dense(1)(x)


def linen_init(key, optimizer):
    params = Dense().init(key, jnp.ones((1, 3)))
    return TrainState.create(apply_fn=Dense().apply, params=params, tx=optimizer)


def linen_step(state, optimizer, batch, key):
    def loss(params):
        rngs = {"dropout": jax.random.fold_in(key, state.step)}
        return error(state.apply_fn(params, batch["x"], True, rngs=rngs), batch)

    return state.apply_gradients(grads=jax.grad(loss)(state.params))


def linen_loss(state, batch):
    return error(state.apply_fn(state.params, batch["x"]), batch)


def equinox_init(key, optimizer):
    layers = [eqx.nn.MLP(3, 1, 4, 1, jax.nn.softplus, key=key), eqx.nn.Dropout(0.1)]
    model = eqx.nn.Sequential(layers)
    return model, optimizer.init(eqx.filter(model, eqx.is_array))


@eqx.filter_jit
def equinox_step(state, optimizer, batch, key):
    def loss(model):
        keys = jax.random.split(key, len(batch["x"]))
        return error(jax.vmap(model)(batch["x"], key=keys), batch)

    model, opt_state = state
    updates, opt_state = optimizer.update(
        eqx.filter_grad(loss)(model), opt_state, model
    )
    return eqx.apply_updates(model, updates), opt_state


def equinox_loss(state, batch):
    return error(jax.vmap(eqx.nn.inference_mode(state[0]))(batch["x"]), batch)


def pinn_init(key, optimizer):
    """A cubic that is to solve u' = u with u(0) = 1."""
    w = jax.random.normal(key, (3,)) / 4
    return {"w": w, "average": w, "opt": optimizer.init(w), "decay": 0.5, "n": 0}


def _residual(w, x):
    u = jnp.append(w, 1)
    return jnp.mean((jnp.polyval(jnp.polyder(u), x) - jnp.polyval(u, x)) ** 2)


def pinn_step(state, optimizer, batch, key):
    assert batch is None
    gradient = jax.grad(_residual)(state["w"], jax.random.uniform(key, (8,)))
    updates, state["opt"] = optimizer.update(gradient, state["opt"], state["w"])
    state["w"] = optax.apply_updates(state["w"], updates)
    state["n"] += 1
    state["average"] += (state["w"] - state["average"]) / state["n"] ** state["decay"]
    return state


def pinn_loss(state, batch):
    return _residual(state["average"], jnp.linspace(0, 1, 11))


LOOPS = {
    "nnx": oa.Loop(nnx_init, nnx_step, DATA, loss=nnx_loss),
    "linen": oa.Loop(linen_init, linen_step, DATA, loss=linen_loss),
    "equinox": oa.Loop(equinox_init, equinox_step, DATA, loss=equinox_loss),
    "no data": oa.Loop(pinn_init, pinn_step, loss=pinn_loss, name="PINN"),
}

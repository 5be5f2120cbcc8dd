"""A neural ODE in Diffrax, with adaptive steps, that learns a damped oscillation."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

LEARNING_RATE, BATCH_SIZE = 3e-3, 8
TIMES = np.linspace(0, 2, 10, dtype=np.float32)
_starts = np.random.default_rng(0).uniform(-1, 1, (64, 2)) @ [[1], [1j]]
_paths = _starts * np.exp((2j - 0.3) * TIMES)
DATA = np.float32(np.stack([_paths.real, _paths.imag], -1))


class NeuralODE(eqx.Module):
    field: eqx.nn.MLP

    def __call__(self, times, start):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: self.field(y)),
            diffrax.Tsit5(),
            t0=times[0],
            t1=times[-1],
            dt0=times[1] - times[0],
            y0=start,
            stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-6),
            saveat=diffrax.SaveAt(ts=times),
        )
        return solution.ys


def path_loss(model, paths):
    predicted = jax.vmap(model, in_axes=(None, 0))(jnp.asarray(TIMES), paths[:, 0])
    return jnp.mean((predicted - paths) ** 2)


def make_optimizer(learning_rate):
    return optax.adam(learning_rate)


def init(key, optimizer):
    model = NeuralODE(eqx.nn.MLP(2, 2, 32, 2, jax.nn.softplus, key=key))
    return model, optimizer.init(eqx.filter(model, eqx.is_inexact_array))


@eqx.filter_jit
def step(state, optimizer, paths, key):
    model, opt_state = state
    loss, grads = eqx.filter_value_and_grad(path_loss)(model, paths)
    updates, opt_state = optimizer.update(grads, opt_state)
    return (eqx.apply_updates(model, updates), opt_state), loss


@eqx.filter_jit
def evaluate(state, paths):
    return path_loss(state[0], paths)

"""`relative_gamma` and `momentum`, against the recurrence in float64."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import optax_adasgd as oa
from tests.processes import FIXTURES

GRADIENTS = np.random.default_rng(0).normal(size=(9, 4)).astype(np.float32)
OPTIONS = {"relative_gamma": 10.0, "momentum": 0.9}


def run(optimizer, gradients, state=None):
    def step(state, gradient):
        update, state = optimizer.update(gradient, state)
        return state, (update, oa.get_state(state).accumulated_norm)

    first = jax.tree.map(lambda g: jnp.asarray(g[0]), gradients)
    return jax.lax.scan(step, state or optimizer.init(first), gradients)[1]


def recurrence(gradients, rate, relative_gamma, momentum):
    total, average, found = 0, 0, []
    rates = np.broadcast_to(rate, len(gradients))
    for g, rate in zip(np.asarray(gradients, float), rates, strict=True):
        total += g @ g * (1 + relative_gamma**2 if total == 0 else 1)
        average = momentum * average + (1 - momentum) * g / (np.sqrt(total) or 1)
        found.append((-rate * average, np.sqrt(total)))
    return [np.array(column) for column in zip(*found, strict=True)]


@pytest.mark.parametrize("zeros", [0, 3])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e17])
@pytest.mark.parametrize("make", [oa.adasgd, optax.inject_hyperparams(oa.adasgd)])
def test_it_follows_the_recurrence_from_the_first_gradient_that_is_not_zero(
    make, scale, zeros
):
    gradients = np.float32(scale) * GRADIENTS
    gradients[:zeros] = 0
    got = run(make(2.0, **OPTIONS), gradients)
    for a, b in zip(got, recurrence(gradients, 2, **OPTIONS), strict=True):
        np.testing.assert_allclose(a, b, 1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9])
def test_the_scale_of_the_loss_changes_no_step(scale):
    optimizer = oa.adasgd(1.0, **OPTIONS)
    scaled = run(optimizer, GRADIENTS * np.float32(scale))[0]
    np.testing.assert_allclose(scaled, run(optimizer, GRADIENTS)[0], 1e-4)


def test_gamma_beside_relative_gamma_is_refused():
    for make in (lambda **x: oa.adasgd(1.0, **x), oa.scale_by_adasgd):
        with pytest.raises(ValueError, match="relative_gamma replaces gamma"):
            make(gamma=0.5, relative_gamma=10)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32])
def test_the_default_gamma_that_optax_injects_does_not_count_as_set(dtype):
    optimizer = optax.inject_hyperparams(oa.adasgd)(1.0, relative_gamma=0.75)
    gradient = jnp.full((), 4, dtype)
    _, state = optimizer.update(gradient, optimizer.init(gradient))
    assert oa.get_state(state).accumulated_norm == pytest.approx(5)


def test_momentum_applies_the_current_rate_and_outlasts_a_rate_of_zero():
    rates = np.array([0, 4, 8, 8, 0, 0, 1e-3, 8, 0], np.float32)
    optimizer = oa.adasgd(lambda count: jnp.asarray(rates)[count], **OPTIONS)
    updates, _ = run(optimizer, GRADIENTS)
    assert not updates[rates == 0].any()
    np.testing.assert_allclose(
        updates, recurrence(GRADIENTS, rates, **OPTIONS)[0], 1e-4
    )


@pytest.mark.parametrize("momentum", [0.99, 0.999])
def test_bfloat16_momentum_covers_the_same_distance(momentum):
    gradients = np.random.default_rng(0).normal(1, 0.3, (2000, 4))
    gradients[1000:] = 0
    gradients = jnp.asarray(gradients, jnp.bfloat16)
    updates, _ = run(oa.adasgd(1.0, relative_gamma=10, momentum=momentum), gradients)
    wanted, _ = recurrence(gradients, 1.0, 10, momentum)
    np.testing.assert_allclose(np.asarray(updates, float).sum(0), wanted.sum(0), 1e-3)
    np.testing.assert_allclose(np.asarray(updates[-1], float), wanted[-1], 1e-2)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("float32", 1e-6), ("bfloat16", 5e-3)]
)
def test_momentum_resumes_from_the_state_of_release_0_4(dtype, tolerance):
    """The state is that after five of the gradients, at the rate 8."""
    rates = np.array([8, 8, 8, 8, 8, 8, 2, 0, 4], np.float32)
    optimizer = oa.adasgd(lambda count: jnp.asarray(rates)[count], **OPTIONS)
    gradients = jnp.asarray(GRADIENTS, dtype)
    stored = (FIXTURES / f"momentum_state_{dtype}.msgpack").read_bytes()
    state = serialization.from_bytes(optimizer.init(gradients[0]), stored)
    updates, _ = run(optimizer, gradients[5:], state)
    wanted, _ = recurrence(gradients, rates, **OPTIONS)
    np.testing.assert_allclose(np.asarray(updates, float), wanted[5:], atol=tolerance)


def test_it_equals_the_chain_with_gamma_set_by_hand():
    gamma = 10 * float(np.linalg.norm(GRADIENTS[0]))
    by_hand = optax.chain(oa.adasgd(1.0, gamma), optax.ema(0.9, debias=False))
    scaled = optax.chain(
        oa.scale_by_adasgd(relative_gamma=10), optax.scale(-1), optax.ema(0.9, False)
    )
    for optimizer in (oa.adasgd(1.0, **OPTIONS), scaled):
        chex.assert_trees_all_close(
            *(run(x, GRADIENTS) for x in (optimizer, by_hand)), rtol=1e-4
        )


@pytest.mark.parametrize("bad", [1e20, np.inf, np.nan])
def test_a_first_gradient_that_overflows_gives_nan_and_never_zeros(bad):
    gradients = GRADIENTS.copy()
    gradients[0, 0] = bad
    assert np.isnan(run(oa.adasgd(1.0, **OPTIONS), gradients)[0]).all()


@pytest.mark.parametrize("make", [oa.adasgd, optax.inject_hyperparams(oa.adasgd)])
def test_each_leaf_keeps_its_dtype(make):
    dtypes = {"a": jnp.float32, "b": jnp.bfloat16, "c": jnp.float16}
    gradients = {name: jnp.asarray(GRADIENTS, x) for name, x in dtypes.items()}
    # Optax's own wrapper promotes the dtypes of the leaves.
    with jax.numpy_dtype_promotion("strict" if make is oa.adasgd else "standard"):
        updates, _ = run(make(1.0, **OPTIONS), gradients)
    chex.assert_trees_all_equal_dtypes(updates, gradients)


def test_an_integer_parameter_survives_and_the_state_can_be_donated():
    optimizer = oa.adasgd(1.0, **OPTIONS)

    def step(params, state):
        gradient = jax.grad(lambda p: p["w"], allow_int=True)(params)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state

    params = {"n": jnp.array(16777217), "w": jnp.array(0.0)}
    types = jax.tree.map(jax.typeof, state := optimizer.init(params))
    params, state = jax.jit(step, donate_argnums=(0, 1))(params, state)
    assert int(params["n"]) == 16777217
    assert float(params["w"]) == pytest.approx(-0.1 / 101**0.5)
    assert jax.tree.map(jax.typeof, state) == types


@pytest.mark.parametrize(
    ("name", "value"),
    [("momentum", 1), ("momentum", -0.1), ("momentum", "0.9"), ("relative_gamma", -1)],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        oa.adasgd(1.0, **{name: value})

"""`relative_gamma` and `momentum`, against the recurrence in float64."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa

GRADIENTS = np.random.default_rng(0).normal(size=(9, 4)).astype(np.float32)
OPTIONS = {"relative_gamma": 10.0, "momentum": 0.9}


def run(optimizer, gradients):
    def step(state, gradient):
        update, state = optimizer.update(gradient, state)
        return state, (update, oa.get_state(state).accumulated_norm)

    first = jax.tree.map(lambda g: jnp.asarray(g[0]), gradients)
    return jax.lax.scan(step, optimizer.init(first), gradients)[1]


def recurrence(gradients, rate, gamma, relative_gamma, momentum):
    total, average, is_first, found = gamma**2, 0, True, []
    for g in np.float64(gradients):
        if is_first and g.any():
            total, is_first = total + relative_gamma**2 * g @ g, False
        total += g @ g
        average = momentum * average - (1 - momentum) * rate * g / np.sqrt(total)
        found.append((average, np.sqrt(total)))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize("zeros", [0, 3])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e17])
@pytest.mark.parametrize("make", [oa.adasgd, optax.inject_hyperparams(oa.adasgd)])
def test_it_follows_the_recurrence_from_the_first_gradient_that_is_not_zero(
    make, scale, zeros
):
    gradients = np.float32(scale) * GRADIENTS
    gradients[:zeros] = 0
    got = run(make(2.0, 1e-6, **OPTIONS), gradients)
    for a, b in zip(got, recurrence(gradients, 2, 1e-6, **OPTIONS), strict=True):
        np.testing.assert_allclose(a, b, 1e-4)


def test_the_scale_of_the_loss_changes_no_step():
    small, large = (run(oa.adasgd(1.0, **OPTIONS), GRADIENTS * x)[0] for x in (1, 1000))
    np.testing.assert_allclose(small, large, 1e-4)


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

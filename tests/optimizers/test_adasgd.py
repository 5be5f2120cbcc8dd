"""The recurrence, its invariants, and the contract of an Optax optimizer."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import example, given, strategies as st
from hypothesis.extra import numpy as hnp

import optax_adasgd as oa


@functools.partial(jax.jit, static_argnames="make")
def run(gradients, learning_rate, gamma, make=oa.adasgd):
    optimizer = make(learning_rate, gamma)

    def step(state, gradient):
        update, state = optimizer.update(gradient, state)
        return state, (update, state)

    first = jax.tree.map(lambda g: g[0], gradients)
    return jax.lax.scan(step, optimizer.init(first), gradients)[1]


def recurrence(gradients, learning_rate, gamma):
    g = np.asarray(gradients, np.float64)
    norms = np.sqrt(gamma**2 + np.cumsum((g**2).sum(1)))
    return -learning_rate * g / norms[:, None], norms


def decades(low, high):
    return st.floats(low, high).map(lambda power: float(np.float32(10**power)))


entries = (
    st.floats(2**-10, 1, width=32) | st.floats(-1, -(2**-10), width=32) | st.just(0.0)
)
directions = hnp.arrays(np.float32, (12, 6), elements=entries)
sizes = hnp.arrays(np.float32, (12, 1), elements=decades(-25, 15))
gradients = st.builds(np.multiply, directions, sizes)
rates, gammas = decades(-3, 3), decades(-30, 10)


@given(gradients, rates, gammas)
def test_matches_the_float64_recurrence(g, learning_rate, gamma):
    updates, states = run(g, learning_rate, gamma)
    wanted, norms = recurrence(g, learning_rate, gamma)
    np.testing.assert_allclose(updates, wanted, rtol=2e-6, atol=1e-37)
    np.testing.assert_allclose(states.accumulated_norm, norms, rtol=1e-6)
    np.testing.assert_allclose(states.step_size, learning_rate / norms, rtol=1e-6)


@given(gradients, rates, decades(-15, 10))
def test_the_delayed_step_size_is_that_of_the_step_before(g, learning_rate, gamma):
    updates, states = run(g, learning_rate, gamma, oa.delayed_adasgd)
    norms = recurrence(g, learning_rate, gamma)[1]
    sizes = learning_rate / np.append(gamma, norms[:-1])
    np.testing.assert_allclose(updates, -sizes[:, None] * g, rtol=2e-6, atol=1e-37)
    np.testing.assert_allclose(states.accumulated_norm, norms, rtol=1e-6)
    np.testing.assert_allclose(states.step_size, sizes, rtol=1e-6)


@given(gradients, rates, gammas)
def test_no_step_is_longer_than_the_learning_rate(g, learning_rate, gamma):
    updates = np.asarray(run(g, learning_rate, gamma)[0], np.float64)
    assert np.linalg.norm(updates, axis=1).max() <= learning_rate * (1 + 1e-6)


# After two jumps, the compensation owes a whole unit in the last place.
@example(np.float32([[1] * 9 + [6.731704e13, 1.7782794e14, 1]] * 6).T, 1.0)
@given(gradients, gammas)
def test_the_accumulated_norm_never_falls(g, gamma):
    norms = run(g, 1.0, gamma)[1].accumulated_norm
    assert (np.diff(norms, prepend=np.float32(gamma)) >= 0).all()


@given(directions, decades(-3, 3), decades(-25, 15))
def test_scaling_gradients_and_gamma_together_changes_nothing(g, gamma, scale):
    scaled = run(g * scale, 1.0, gamma * scale)[0]
    np.testing.assert_allclose(scaled, run(g, 1.0, gamma)[0], rtol=2e-6)


@given(gradients, st.integers(0, 6))
def test_splitting_into_other_leaves_changes_nothing(g, cut):
    parts = run({"a": g[:, :cut], "b": [g[:, cut:]]}, 1.0, 1.0)[0]
    joined = np.hstack([parts["a"], parts["b"][0]])
    np.testing.assert_allclose(joined, run(g, 1.0, 1.0)[0], rtol=2e-6, atol=1e-37)


def test_scale_by_adasgd_chains_into_adasgd():
    g = jnp.array([3.0, 4.0])
    chained = optax.chain(oa.scale_by_adasgd(12.0), optax.scale_by_learning_rate(2.0))
    update, state = chained.update(g, chained.init(g))
    np.testing.assert_allclose(update, -2 * g / 13, rtol=1e-6)
    assert oa.get_state(state).step_size == pytest.approx(1 / 13)


def test_a_schedule_starts_at_count_zero():
    optimizer = oa.adasgd(lambda count: 1.0 + count, gamma=1.0)
    state, updates = optimizer.init(0.0), []
    for _ in range(3):
        update, state = optimizer.update(1.0, state)
        updates.append(update)
    np.testing.assert_allclose(
        updates, -np.arange(1, 4) / np.sqrt([2, 3, 4]), rtol=1e-6
    )


@pytest.mark.parametrize("either", [oa.adasgd, oa.delayed_adasgd])
def test_the_state_is_five_scalars_whatever_the_model(either):
    state = either(1.0, gamma=2.0).init({"a": jnp.ones((100, 100)), "b": jnp.ones(7)})
    assert [leaf.shape for leaf in jax.tree.leaves(state)] == [()] * 5
    assert (state.accumulated_norm, state.step_size) == (2.0, 0.5)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.complex64])
def test_minimizes_a_parabola(either, dtype):
    target = jnp.array([1.0, -1.0, 3.0], dtype) * (1j if dtype == jnp.complex64 else 1)
    optimizer, start = either(1.0, 4.0), jnp.zeros(3, dtype)

    def step(_, carry):
        gradient = jax.grad(lambda w: jnp.sum(jnp.abs(w - target) ** 2))(carry[0])
        updates, state = optimizer.update(gradient.conj(), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    end, _ = jax.lax.fori_loop(0, 200, step, (start, optimizer.init(start)))
    np.testing.assert_allclose(end, target, atol=1e-4)


def test_inject_hyperparams_changes_nothing(
    either,
):
    g = [jnp.array([1.0, 2.0]), jnp.ones((2, 2))]
    plain, injected = either(0.5, 2.0), optax.inject_hyperparams(either)(0.5, 2.0)
    update, state = jax.jit(injected.update)(g, jax.jit(injected.init)(g), g)
    chex.assert_trees_all_close(
        (update, state.inner_state), plain.update(g, plain.init(g))
    )


def test_gradient_accumulation_steps_on_the_mean():
    optimizer = optax.MultiSteps(oa.adasgd(1.0, gamma=4.0), every_k_schedule=2)
    first, state = optimizer.update(jnp.array(2.0), optimizer.init(jnp.array(0.0)))
    second, _ = optimizer.update(jnp.array(4.0), state)
    assert (first, second) == (0, pytest.approx(-0.6))


def test_runs_under_strict_dtype_promotion():
    g = {"a": jnp.ones(2, jnp.bfloat16), "b": jnp.ones(1)}
    optimizer = optax.chain(oa.adasgd(1.0, 1.0), oa.average_iterates())
    with jax.numpy_dtype_promotion("strict"):
        update, _ = optimizer.update(g, optimizer.init(g), g)
    assert update["b"][0] == pytest.approx(-0.5)


def test_tuned_sgd_takes_the_step_of_theorem_5():
    def step(alpha):
        sgd = oa.tuned_sgd(4, 0.3, 2, steps=100_000, delta=0.001, alpha=alpha)
        return -sgd.update(jnp.array(1.0), sgd.init(jnp.array(0.0)))[0]

    assert step(0.7) == pytest.approx(0.0005615368008, rel=1e-6)
    assert jax.jit(step)(0.007) == pytest.approx(0.007 / 0.3 / 1e5**0.5, rel=1e-6)
    with pytest.raises(ValueError, match="alpha"):
        step(0.0)

"""Inputs on which a plain global-norm optimizer goes wrong, mostly in silence."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization

import optax_adasgd as oa
from tests.processes import FIXTURES, finish, start_python

UNIT = oa.adasgd(1.0, 1.0)


def once(gradient, optimizer=UNIT):
    return optimizer.update(gradient, optimizer.init(gradient), gradient)


def repeat(gradient, times, state):
    return jax.lax.fori_loop(0, times, lambda _, s: UNIT.update(gradient, s)[1], state)


@pytest.mark.parametrize(("entry", "gamma"), [(300, 1.0), (1e-4, 1e-6)])
def test_float16_squares_neither_overflow_nor_underflow(entry, gamma):
    update, _ = once(jnp.full(4, entry, jnp.float16), oa.adasgd(1.0, gamma))
    assert update.dtype == jnp.float16
    np.testing.assert_array_equal(update, -0.5)


def test_float32_squares_do_not_underflow():
    update, _ = once(jnp.full(4, 1e-25), oa.adasgd(1.0, 1e-30))
    np.testing.assert_allclose(update, -0.5, rtol=1e-6)


@pytest.mark.parametrize("gamma", [1e-30, 1e-13, 1.0, 1e13, 1e30])
def test_constants_under_jit_keep_the_whole_range(gamma):
    """XLA reorders products with constants: here gamma, and a frozen leaf's zeros."""
    optimizer = oa.adasgd(1.0, gamma)
    step = jax.jit(lambda g: once([g, jnp.zeros(2)], optimizer)[0][0])
    for g in (0.0, 1e-30, 1e-13, 1.0, 1e13):
        np.testing.assert_allclose(
            step(g), -g / np.hypot(g, gamma), rtol=1e-6, atol=1e-37
        )


def test_zero_gradients_give_zero_updates(
    either,
):
    np.testing.assert_array_equal(once(jnp.zeros(2), either(1.0, 1e-30))[0], 0)
    traced = jax.jit(lambda gamma: once(jnp.zeros(2), either(1.0, gamma))[0])
    np.testing.assert_array_equal(traced(0.0), 0)


def test_bfloat16_sum_keeps_growing():
    one = jnp.ones(1, jnp.bfloat16)
    assert repeat(one, 1000, UNIT.init(one)).accumulated_norm == pytest.approx(
        1001**0.5
    )


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_large_16_bit_leaves_have_a_float32_norm_and_its_derivative(dtype):
    g = jnp.asarray(np.random.default_rng(0).normal(size=(128, 160)), dtype)
    norm, slope = jax.value_and_grad(lambda g: once(g)[1].accumulated_norm)(g)
    exact = np.asarray(g, np.float64)
    assert norm == pytest.approx(np.sqrt(1 + (exact**2).sum()), rel=1e-6)
    np.testing.assert_allclose(
        slope.astype(float), exact / float(norm), rtol=1e-2, atol=1e-7
    )


def test_float32_sum_keeps_growing():
    state = repeat(jnp.ones(1), 100_000, once(jnp.array([4096.0]))[1])
    assert float(state.accumulated_norm) ** 2 == pytest.approx(16877217, rel=1e-6)


@pytest.mark.parametrize("bad", [1e20, np.inf, np.nan])
def test_overflow_gives_nan_and_never_zeros(bad):
    update, state = once(jnp.array([bad, 1.0]))
    assert np.isnan(update).all()
    assert np.isnan(UNIT.update(jnp.ones(2), state)[0]).all()


def test_a_sum_past_the_largest_float32_is_still_right():
    gradient = jnp.array([1e19])
    update, _ = UNIT.update(gradient, repeat(gradient, 99, UNIT.init(gradient)))
    np.testing.assert_allclose(update, -0.1, rtol=1e-6)


@pytest.mark.parametrize("rate", [1.0, 1, np.float64(1), np.float32(1), jnp.array(1.0)])
@pytest.mark.parametrize("x64", [False, True])
def test_dtypes_do_not_drift(either, rate, x64):
    with jax.enable_x64(x64):
        g = {"a": jnp.ones(2, jnp.bfloat16), "b": jnp.ones(2, jnp.float32)}
        optimizer = either(rate, 1.0)
        update, state = once(g, optimizer)
        chex.assert_trees_all_equal_dtypes(update, g)
        assert jax.tree.map(jax.typeof, state) == jax.tree.map(
            jax.typeof, optimizer.init(g)
        )


@pytest.mark.parametrize(
    "wrap",
    [
        lambda o: o,
        lambda o: optax.MultiSteps(o, 2),
        lambda o: optax.apply_if_finite(o, 3),
    ],
)
def test_mixed_dtypes_run_in_scan_and_cond(either, wrap):
    g = {"a": jnp.ones(2, jnp.bfloat16), "b": jnp.ones(2, jnp.float32)}
    optimizer = wrap(either(1.0, 1.0))

    def step(state, go):
        return jax.lax.cond(
            go, lambda: optimizer.update(g, state)[1], lambda: state
        ), None

    state, _ = jax.lax.scan(step, optimizer.init(g), jnp.array([True, False, True]))
    inner = oa.get_state(state)
    assert inner.count > 0
    assert inner.accumulated_norm == pytest.approx(np.sqrt(1 + 4 * inner.count))


def test_three_jitted_steps_are_one_trace(
    either,
):
    optimizer, g, traces = (
        optax.chain(either(1.0, 1.0), oa.average_iterates()),
        jnp.ones(2),
        [],
    )

    @jax.jit
    def step(state):
        traces.append(state)
        return optimizer.update(g, state, g)[1]

    step(step(step(optimizer.init(g))))
    assert len(traces) == 1


def test_float64_parameters_get_float64_accuracy():
    with jax.enable_x64(True):
        update, state = once(jnp.array([0.1, 0.2]), oa.adasgd(0.3, 0.7))
    assert state.accumulated_norm.dtype == np.float64
    wanted = -0.3 * np.array([0.1, 0.2]) / np.sqrt(0.54)
    np.testing.assert_allclose(update, wanted, rtol=1e-15)


@pytest.mark.parametrize("make", [oa.adasgd, optax.inject_hyperparams(oa.adasgd)])
def test_complex_leaves(make):
    update, state = once({"z": jnp.array(3 + 4j), "x": jnp.array(1.0)}, make(1.0, 1.0))
    norm = oa.get_state(state).accumulated_norm
    assert (norm.dtype, update["x"].dtype) == (jnp.float32, jnp.float32)
    assert norm == pytest.approx(27**0.5)
    assert complex(update["z"]) == pytest.approx(-(3 + 4j) / 27**0.5)


def test_odd_leaves_stay_out_of_the_norm():
    g = {
        "none": None,
        "masked": optax.MaskedNode(),
        "empty": jnp.zeros((0, 3)),
        "w": jnp.ones(3),
    }
    update, state = once(g)
    assert jax.tree.structure(update) == jax.tree.structure(g)
    assert state.accumulated_norm == pytest.approx(2)
    update, state = once({})
    assert (update, state.accumulated_norm) == ({}, 1)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_an_integer_parameter_survives(transform):
    def step(params):
        g = jax.grad(lambda p: p["w"], allow_int=True)(params)
        return optax.apply_updates(params, UNIT.update(g, UNIT.init(params))[0])

    new = transform(step)({"n": jnp.array(16777217), "w": jnp.array(0.0)})
    assert (int(new["n"]), new["w"]) == (16777217, pytest.approx(-(0.5**0.5)))


def test_injected_values():
    inject, g = optax.inject_hyperparams(oa.adasgd), jnp.array(1.0)
    assert once(g, inject(1, 50000))[0] == pytest.approx(-2e-5)
    assert jax.jit(lambda: once(g, inject(1, 50000))[0])() == pytest.approx(-2e-5)
    optimizer = inject(1.0, 1.0)
    state = optimizer.init(g)
    state.hyperparams["gamma"] = 10.0
    assert jax.jit(optimizer.update)(g, state, g)[0] == pytest.approx(-(101**-0.5))


def test_params_and_extra_arguments_are_optional(
    either,
):
    g = jnp.ones(2)
    state = either(1.0, 1.0).init(g)
    chex.assert_trees_all_equal(
        either(1.0, 1.0).update(g, state),
        either(1.0, 1.0).update(g, state, g, value=1.0),
    )


def test_init_needs_only_shapes(
    either,
):
    optimizer = optax.chain(either(1.0, 1.0), oa.average_iterates())
    state = optimizer.init({"w": jax.ShapeDtypeStruct((2, 3), jnp.bfloat16)})
    mapped = optax.tree.map_params(optimizer, lambda x: x + 1, state)
    chex.assert_trees_all_equal(oa.get_state(mapped), oa.get_state(state))
    np.testing.assert_array_equal(oa.averaged_params(mapped)["w"], np.ones((2, 3)))


def test_fresh_parameters_and_state_can_be_donated():
    gamma = jnp.array(1.0, jnp.float32)
    optimizer = optax.chain(oa.adasgd(1.0, gamma), oa.average_iterates())

    def step(params, state):
        updates, state = optimizer.update(params, state, params)
        return optax.apply_updates(params, updates), state

    params = jnp.ones(3)
    params, _ = jax.jit(step, donate_argnums=(0, 1))(params, optimizer.init(params))
    np.testing.assert_allclose(params, 0.5)
    assert not gamma.is_deleted()


@pytest.mark.slow
def test_meta_gradients():
    def update(g, learning_rate, gamma):
        return once(g, oa.adasgd(learning_rate, gamma))[0]

    assert jax.grad(update, (0, 1, 2))(0.0, 1.0, 1.0) == (-1, 0, 0)
    assert jax.grad(lambda g: once(g)[0])(0.0) == -1
    with jax.enable_x64(True):
        point, nudges = np.array([0.7, 0.5, 2.0]), 1e-6 * np.eye(3)
        differences = [(update(*point + h) - update(*point - h)) / 2e-6 for h in nudges]
        np.testing.assert_allclose(
            jax.grad(update, (0, 1, 2))(*point), differences, rtol=1e-7
        )


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.clip(9.0), optax.chain(UNIT)),
        optax.inject_hyperparams(oa.adasgd)(1.0, 1.0),
        optax.MultiSteps(UNIT, 1),
    ],
)
def test_get_state_sees_through_wrappers(optimizer):
    assert oa.get_state(once(jnp.ones(3), optimizer)[1]).step_size == pytest.approx(0.5)


@pytest.mark.parametrize("view", [lambda o: o, lambda o: o.opt_state, nnx.state])
def test_a_log_of_nnx_states_keeps_each_value(view):
    model = nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(
        model, optax.chain(UNIT, oa.average_iterates()), wrt=nnx.Param
    )
    log, means, start = [], [], model.kernel[0, 0]
    for _ in range(3):
        optimizer.update(
            model, jax.tree.map(jnp.ones_like, nnx.state(model, nnx.Param))
        )
        log.append(oa.get_state(view(optimizer)).accumulated_norm)
        means.append(oa.averaged_params(view(optimizer)))
    assert all(isinstance(value, jax.Array) for value in log)
    np.testing.assert_allclose(log, np.sqrt([2, 3, 4]), rtol=1e-6)
    assert jax.tree.leaves(means[0])[0][0, 0] == start


def test_get_state_lists_the_paths_of_none_or_several():
    with pytest.raises(ValueError, match=r"no state of adasgd.*opt_state\[0\]\.mu"):
        oa.get_state(optax.adam(1.0).init(jnp.ones(1)))
    with pytest.raises(ValueError, match=r"2 states.*opt_state\[0\], opt_state\[1\]"):
        oa.get_state(optax.chain(UNIT, UNIT).init(jnp.ones(1)))


def through_flax(state, fresh, folder):
    return serialization.from_bytes(fresh, serialization.to_bytes(state))


def through_orbax(state, fresh, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", fresh)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("round_trip", [through_flax, through_orbax])
def test_step_4_after_a_checkpoint_is_bit_identical(
    either, dtype, round_trip, tmp_path
):
    optimizer, g = (
        optax.chain(either(1.0, 1.0), oa.average_iterates()),
        jnp.array([0.3, 0.7], dtype),
    )
    state = optimizer.init(g)
    for k in (1, 2, 3):
        _, state = optimizer.update(g * k, state, g / k)
    restored = round_trip(state, optimizer.init(g), tmp_path)
    chex.assert_trees_all_equal(*(optimizer.update(g, s, g) for s in (state, restored)))


def test_opens_the_state_stored_by_release_0_1():
    # Gradients [3, 4] and [0, 12] at the parameters [1, 1] and [3, 5].
    optimizer, zero = optax.chain(UNIT, oa.average_iterates()), jnp.zeros(2)
    stored = (FIXTURES / "optimizer_state_v1.msgpack").read_bytes()
    state = serialization.from_bytes(optimizer.init(zero), stored)
    update, state = optimizer.update(
        jnp.array([1.0, 5.0]), state, jnp.array([2.0, 0.0])
    )
    np.testing.assert_allclose(update, [-1 / 14, -5 / 14], rtol=1e-6)
    np.testing.assert_allclose(oa.averaged_params(state), [2, 2], rtol=1e-6)


@pytest.mark.slow
def test_sharded_gradients():
    script = FIXTURES.parent / "optimizers" / "on_devices.py"
    assert "11 passed" in finish(start_python("-m", "pytest", script, devices=2))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("gamma", 0.0),
        ("gamma", -1.0),
        ("gamma", np.inf),
        ("gamma", "1"),
        ("learning_rate", -0.1),
        ("learning_rate", np.nan),
        ("learning_rate", jnp.array(-2.0)),
    ],
)
def test_bad_settings_are_named(either, name, value):
    with pytest.raises(ValueError, match=f"{name} must.*{str(value)[:2]}"):
        either(**{"learning_rate": 1.0, "gamma": 1.0, name: value})

"""Each point of a grid gives what `simulate` gives right after that point's factory."""

import functools
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import optax_adasgd as oa
from optax_adasgd._engine import _trace_all

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, RATES = oa.oracles.exact(), [0.1, 0.2, 0.3]
SIZE = {"runs": 1, "steps": 3, "record_at": 3}
# Three steps of SGD on w**2 / 2, from 1.
WANTED = [(1 - rate) ** 6 / 2 for rate in RATES]


def as_loop(loss, start):
    def init(key, optimizer):
        return jnp.float32(start), optimizer.init(jnp.float32(start))

    def step(state, optimizer, batch, key):
        updates, opt_state = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return state[0] + updates, opt_state

    return oa.Loop(init, step, loss=lambda state, _: loss(state[0]))


KINDS = pytest.mark.parametrize("kind", [oa.Problem, as_loop])


def last(results, name="final_loss"):
    return [each[name][0, -1] for each in results]


@KINDS
def test_a_factory_may_set_what_the_loss_reads(kind):
    config = types.SimpleNamespace(l2=0.0)

    def make(l2):
        config.l2 = l2
        return optax.sgd(0.1)

    job = kind(lambda w: (w - 1) ** 2 + config.l2 * w**2, 0.0), make, EXACT
    metrics = {"w": lambda state: jax.tree.leaves(state)[0]}
    swept = oa.sweep(*job, {"l2": [0.0, 1.0, 3.0]}, runs=1, steps=20, metrics=metrics)
    np.testing.assert_allclose(last(swept, "w"), [0.9885, 0.5, 0.25], atol=1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "points",
    [
        [{"rate": rate, "scale": scale} for scale in (1, 2) for rate in RATES],
        # No one point differs from the first in both names.
        [
            {"rate": 0.1, "scale": 1},
            {"rate": 0.1, "scale": 2},
            {"rate": 0.2, "scale": 1},
        ],
        # The last point is traced whole in any case, and so shows nothing.
        [
            {"rate": 0.1, "scale": 1},
            {"rate": 0.1, "scale": 2},
            {"rate": None, "scale": 2},
        ],
    ],
)
def test_every_name_of_the_grid_is_checked(points):
    config = {"scale": 1}

    def make(rate, scale):
        config["scale"] = scale
        return optax.set_to_zero() if rate is None else optax.sgd(rate)

    problem = oa.Problem(lambda w: config["scale"] * w**2 / 2, 1.0)
    wanted = [p["scale"] * (1 - (p["rate"] or 0) * p["scale"]) ** 6 / 2 for p in points]
    got = last(oa.sweep(problem, make, EXACT, points, **SIZE))
    np.testing.assert_allclose(got, wanted, 1e-5)


def rebinding_loop():
    script = {}

    @jax.jit
    def update(w, opt_state):
        updates, opt_state = script["tx"].update(w, opt_state)
        return w + updates, opt_state

    def step(state, optimizer, batch, key):
        script["tx"] = optimizer
        return update(*state)

    return oa.Loop(
        lambda key, optimizer: (jnp.float32(1), optimizer.init(1.0)),
        step,
        loss=lambda state, _: state[0] ** 2 / 2,
    )


def test_a_jitted_update_may_read_the_optimizer_from_a_global():
    loop, grid = rebinding_loop(), {"learning_rate": RATES}
    swept = oa.sweep(loop, optax.sgd, EXACT, grid, **SIZE)
    both = oa.compare(loop, {str(x): optax.sgd(x) for x in RATES}, EXACT, **SIZE)
    with pytest.warns(UserWarning, match="edge of the grid"):
        tuned = oa.tune(loop, optax.sgd, EXACT, grid, "final_loss", **SIZE)
    for got in (last(swept), last(both[x] for x in both), tuned.scores.value):
        np.testing.assert_allclose(got, WANTED, 1e-5)
    run = oa.replay(loop, optax.sgd(0.5), EXACT, run=0, steps=2)
    assert run.next_params[0].tolist() == [0.5, 0.25]


def with_a_config():
    config = {}
    schedule = jax.jit(lambda count: config["rate"])

    def make(rate):
        config["rate"] = rate
        return optax.sgd(schedule)

    return make


def with_a_buffer(wrap):
    buffer = np.zeros(2, np.float32)
    schedule = wrap(lambda count: jnp.asarray(buffer)[count % 2])

    def make(rate):
        buffer[:] = rate
        return optax.sgd(schedule)

    return make


FACTORIES = {
    "config": with_a_config,
    "buffer": lambda: with_a_buffer(lambda schedule: schedule),
    "buffer under jit": lambda: with_a_buffer(jax.jit),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best point is at an edge")
@pytest.mark.parametrize("name", FACTORIES)
@KINDS
def test_a_schedule_may_read_what_the_factory_sets(kind, name):
    job = kind(lambda w: w**2 / 2, 1.0), FACTORIES[name](), EXACT, {"rate": RATES}
    np.testing.assert_allclose(last(oa.sweep(*job, **SIZE)), WANTED, 1e-5)
    tuned = oa.tune(*job, "final_loss", **SIZE)
    np.testing.assert_allclose(tuned.scores.value, WANTED, 1e-5)


def test_compare_checks_its_optimizers_too():
    config = {}
    scaled = jax.jit(lambda gradient: -config["rate"] * gradient)

    def make(rate):
        def update(gradient, params):
            config["rate"] = rate
            return scaled(gradient)

        return optax.stateless(update)

    problem = oa.Problem(lambda w: w**2 / 2, 1.0)
    both = oa.compare(problem, {str(x): make(x) for x in RATES}, EXACT, **SIZE)
    np.testing.assert_allclose(last(both[name] for name in both), WANTED, 1e-5)


def test_a_step_that_ignores_its_optimizer_gets_a_warning():
    loop = oa.Loop(
        lambda key, _: jax.random.normal(key), lambda w, *_: w / 2, loss=lambda w, _: w
    )
    job, size = (
        (loop, optax.sgd, EXACT, {"learning_rate": RATES}),
        {"runs": 40, "steps": 2},
    )
    with pytest.warns(UserWarning, match="All points gave the same runs"):
        oa.sweep(*job, **size)
    with pytest.warns(UserWarning, match="All points gave the same runs"):
        oa.tune(*job, "final_loss", **size)


def test_the_points_of_a_sweep_must_have_the_same_logs():
    def step(w, optimizer, batch, key):
        return w, dict.fromkeys(optimizer, w)

    loop = oa.Loop(lambda *_: jnp.zeros(()), step, has_aux=True)
    with pytest.raises(ValueError, match="All points must have the same metrics"):
        oa.sweep(loop, lambda x: {x: optax.sgd(1)}, EXACT, {"x": ["a", "b"]}, **SIZE)


@pytest.mark.parametrize(
    ("factory", "rates", "whole"),
    [
        (optax.sgd, [0.1, 0.2, 0.3, 0.4], 2),
        (functools.partial(oa.adasgd, momentum=0.5), [0.1, 0.2, 0.3, 0.4], 2),
        (optax.sgd, [1, 2, 3, 4], 4),
        (lambda learning_rate: optax.sgd(float(learning_rate)), [0.1, 0.2, 0.3], 3),
    ],
)
def test_only_floats_that_are_passed_on_take_the_shortcut(factory, rates, whole):
    job = oa.Problem(jnp.square, 1.0), factory, oa.oracles.exact()
    counted = mock.Mock(wraps=_trace_all.trace_run)
    with mock.patch.object(_trace_all, "trace_run", counted):
        oa.sweep(*job, {"learning_rate": rates}, runs=1, steps=2, metrics="final_loss")
    assert counted.call_count == whole


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("values", "penalty"),
    [
        (["plain", "fast", "l2", "slow"], lambda x: float(x == "l2")),
        ([0.1, 0.2, 0.3, 0.4], lambda x: 1.0 if x == 0.3 else 0.0),
        ([0.1, 0.2, 0.3, 0.4], lambda x: jnp.where(x == 0.3, 1.0, 0.0)),
    ],
    ids=["strings", "a branch", "no branch"],
)
def test_a_factory_may_set_a_value_at_one_point_alone(values, penalty):
    config = types.SimpleNamespace(l2=0.0)

    def make(value):
        config.l2 = penalty(value)
        return optax.sgd(0.0)

    problem = oa.Problem(lambda w: w + config.l2 * w**2, 1.0)
    swept = oa.sweep(problem, make, EXACT, {"value": values}, **SIZE)
    assert last(swept) == [1, 1, 2, 1]


def test_each_name_is_seen_to_change_before_it_takes_the_shortcut():
    config = {}
    scaled = jax.jit(lambda gradient: -config["rate"] * gradient)

    def make(rate, other):
        def update(gradient, params):
            config["rate"] = rate
            return scaled(gradient) + other

        return optax.stateless(update)

    grid = {"rate": RATES, "other": [0.0, 1e-9]}
    swept = oa.sweep(oa.Problem(lambda w: w**2 / 2, 1.0), make, EXACT, grid, **SIZE)
    np.testing.assert_allclose(last(swept), np.repeat(WANTED, 2), 1e-5)


def test_a_step_may_call_the_optimizer_within_multi_steps():
    def step(w, optimizer, batch, key):
        return w + optimizer.inner_opt.update(w, optimizer.inner_opt.init(w))[0]

    def make(rate, every=2):
        return optax.MultiSteps(optax.sgd(rate), every)

    loop = oa.Loop(lambda *_: jnp.float32(1), step, loss=lambda w, _: w)
    rivals = {"a": make(0.01), "b": make(0.2), "c": make(0.01, 4)}
    both = oa.compare(loop, rivals, EXACT, **SIZE)
    np.testing.assert_allclose(
        last(map(both.__getitem__, both)), [0.99**3, 0.8**3, 0.99**3], 1e-6
    )
    # The second rate is the first in float32, so that it confirms any prediction.
    swept = oa.sweep(loop, make, EXACT, {"rate": [0.1, 0.1 + 1e-12, 0.3]}, **SIZE)
    assert last(swept)[2] == pytest.approx(0.7**3)


FIRST, SECOND = optax.sgd(1.0), optax.sgd(1.0)


@pytest.mark.parametrize(
    "is_second",
    [
        lambda state, optimizer: optimizer is SECOND,
        lambda state, optimizer: {FIRST: False, SECOND: True}[optimizer],
        lambda state, optimizer: state.tx is SECOND,
        lambda state, optimizer: state.apply_fn,
    ],
    ids=["is", "key of a dict", "in the state", "in init"],
)
def test_a_loop_may_tell_its_optimizers_apart(is_second):
    def init(key, optimizer):
        return TrainState.create(
            apply_fn=optimizer is SECOND, params={"w": jnp.float32(8)}, tx=optimizer
        )

    def step(state, optimizer, batch, key):
        w = state.params["w"]
        gradient = jnp.clip(w, -1, 1) if is_second(state, optimizer) else w
        return state.apply_gradients(grads={"w": gradient})

    loop = oa.Loop(init, step, loss=lambda state, _: state.params["w"])
    both = oa.compare(loop, {"first": FIRST, "second": SECOND}, EXACT, **SIZE)
    assert last([both["first"], both["second"]]) == [0, 5]

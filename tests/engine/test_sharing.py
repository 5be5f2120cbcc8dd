"""Leaves that all runs share have no run axis, in every verb."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import optax_adasgd as oa
from optax_adasgd._engine import _executable
from tests import plain
from tests.loops import DATA

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

WIDTH = 512
FROZEN = np.random.default_rng(0).normal(size=(WIDTH, WIDTH)).astype(np.float32) / 23


def loss(state, batch):
    hidden = jnp.tile(batch["x"], WIDTH)[:, :WIDTH] @ state["frozen"]
    return jnp.mean((jnp.tanh(hidden)[:, :6] @ state["w"] - batch["y"]) ** 2)


def init(key, optimizer):
    w = jax.random.normal(key, (6, 1))
    zero = jnp.float32(0)
    shared = {"frozen": jnp.asarray(FROZEN), "count": jnp.int32(0), "decay": zero}
    return {**shared, "w": w, "opt": optimizer.init(w), "checked": zero}


def step(state, optimizer, batch, key):
    """`decay` follows the optimizer's settings, and `checked` varies only later on."""
    gradient = jax.grad(lambda w: loss({**state, "w": w}, batch))(state["w"])
    update, opt = optimizer.update(gradient, state["opt"])
    ones = jnp.ones_like(gradient)
    decay = state["decay"] + optimizer.update(ones, optimizer.init(ones))[0][0, 0]
    count = state["count"] + 1
    checked = jax.lax.cond(
        count % 3 == 0, lambda: loss(state, DATA), lambda: state["checked"]
    )
    new = {"w": state["w"] + update, "opt": opt, "decay": decay, "checked": checked}
    return {**state, **new, "count": count}


def summary(state):
    return state["checked"] + state["decay"] + state["count"]


LOOP = oa.Loop(init, step, DATA, loss=loss)
JOB = LOOP, optax.adam(0.05), oa.oracles.minibatch(8)


def wanted(optimizer, run, steps=4):
    *_, state = plain.of_loop(
        LOOP, optimizer, "minibatch", data=DATA, run=run, steps=steps
    )
    return state


@pytest.fixture
def carried(monkeypatch):
    """The shapes of the leaves in the tiles that are started."""
    shapes, start = set(), _executable.Executable.start

    def noted(*args):
        carry = start(*args)
        shapes.update(leaf.shape for leaf in carry if leaf.size >= FROZEN.size)
        return carry

    monkeypatch.setattr(_executable.Executable, "start", noted)
    return shapes


@pytest.mark.slow
@pytest.mark.parametrize("plain", ["0", "1"])
def test_simulate_holds_frozen_weights_once(carried, plain, monkeypatch):
    monkeypatch.setenv("OPTAX_ADASGD_PLAIN", plain)
    results = oa.simulate(*JOB, runs=40, steps=4, metrics=summary)
    assert carried == {FROZEN.shape}
    got = results["summary"][37, -1]
    assert got == pytest.approx(float(summary(wanted(JOB[1], 37))), rel=1e-4)


@pytest.mark.slow
def test_a_sweep_shares_only_what_its_settings_do_not_reach(carried):
    rates = [0.01, 0.02, 0.04]
    size = {"runs": 2, "steps": 400, "record_at": 4, "metrics": summary}
    swept = oa.sweep(LOOP, optax.adam, JOB[2], {"learning_rate": rates}, **size)
    assert carried == {FROZEN.shape}
    for rate, results in zip(rates, swept, strict=True):
        by_loop = float(summary(wanted(optax.adam(rate), 1)))
        assert results["summary"][1, 0] == pytest.approx(by_loop, rel=1e-4)


@pytest.mark.slow
def test_an_ensemble_returns_frozen_weights_as_one_array(carried):
    states = oa.ensemble(*JOB, runs=40, steps=4)
    assert carried == {FROZEN.shape}
    assert states["frozen"].strides[0] == 0
    assert states["count"].flags.writeable
    got = jax.tree.map(lambda leaf: leaf[37], states)
    for a, b in zip(*map(jax.tree.leaves, (got, wanted(JOB[1], 37))), strict=True):
        np.testing.assert_allclose(a, b, 1e-4, 1e-6)


@pytest.mark.slow
def test_a_rare_tail_holds_frozen_weights_once(carried):
    def moved(state, optimizer, batch, key):
        return {**state, "count": state["count"] + 1}

    def first(state):
        return state["w"][0, 0] + state["count"] + state["frozen"][0, 0] - FROZEN[0, 0]

    job = oa.Loop(init, moved), JOB[1], oa.oracles.exact()
    effort = {"population_size": 64, "plain_runs": 1000}
    tail = oa.rare_tail(*job, first, steps=2, delta=1e-4, **effort)
    assert carried == {FROZEN.shape}
    found = tail.quantile(1e-4, confidence=1 - 1e-6)
    assert found.lower <= 2 + stats.norm.isf(1e-4) <= found.upper


@pytest.mark.slow
def test_the_memory_of_frozen_weights_does_not_grow_with_the_runs():
    def frozen_apart(key, optimizer):
        return {**init(key, optimizer), "frozen": FROZEN + jax.random.normal(key)}

    def bytes_per_run(loop):
        found = oa.dry_run(loop, *JOB[1:], runs=64, steps=4, metrics=summary)
        return found.step_bytes / (found.runs_at_once * found.calls_at_once)

    apart = oa.Loop(frozen_apart, step, DATA, loss=loss)
    assert (
        bytes_per_run(LOOP) < FROZEN.nbytes / 2 < FROZEN.nbytes < bytes_per_run(apart)
    )


@pytest.mark.mostly_slow
@pytest.mark.parametrize("size", [(3,), (40, 40)])  # With the runs last, and first.
def test_a_cond_on_a_counter_stays_a_branch(size, monkeypatch):
    def count_up(state, optimizer, batch, key):
        w, count = state
        return jax.lax.cond(count % 2 == 1, jnp.cosh, jnp.negative, w), count + 1

    texts, compile_ = [], jax.stages.Lowered.compile

    def noted(lowered, *options):
        texts.append(lowered.as_text())
        return compile_(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", noted)
    loop = oa.Loop(lambda key, _: (jax.random.normal(key, size), 0), count_up)
    w, count = oa.ensemble(loop, None, oa.oracles.exact(), runs=33, steps=3)
    assert any("stablehlo.case" in text and "cosh" in text for text in texts)
    *_, (by_loop, _) = plain.of_loop(loop, None, run=32, steps=3)
    np.testing.assert_allclose(w[32], by_loop, 1e-5)
    assert count.tolist() == [3] * 33

"""A sweep or a tuning of a loop compiles once, and `dry_run` tells what is slow."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import io_callback

import optax_adasgd as oa
from experiments.benchmarks import workloads
from optax_adasgd._engine import Traced, _trace_all
from tests import plain
from tests.engine.test_unknown_operations import decay
from tests.helpers import ADASGD, QUADRATIC, SIGNS, compilations
from tests.loops import DATA, LOOPS

pytestmark = [
    pytest.mark.usefixtures("_compiling_quickly"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),  # Other libraries'.
    pytest.mark.filterwarnings("ignore:.*at an edge"),
]

EXACT, GRID = oa.oracles.exact(), {"rate": [0.01, 0.02, 0.04, 0.08, 0.16]}
# Those of a tile's start, its steps and its measurement.
PROGRAMS = 3


def descending(loss, call=lambda update: update):
    def init(key, optimizer):
        w = jax.random.uniform(key, minval=0.5, maxval=1.5)
        return w, optimizer.init(w)

    def step(state, optimizer, batch, key):
        update, opt_state = call(optimizer.update)(jax.grad(loss)(state[0]), state[1])
        return state[0] + update, opt_state

    return oa.Loop(init, step, loss=lambda state, _: loss(state[0]))


def adam(rate):
    return optax.adam(rate, b1=0.9 - rate)


def accumulating(rate):
    return optax.MultiSteps(adam(rate), 2)


JOBS = {
    "nnx": (LOOPS["nnx"], adam, oa.oracles.minibatch(8)),
    "linen": (LOOPS["linen"], accumulating, oa.oracles.minibatch(8)),
    "equinox": (LOOPS["equinox"], adam, oa.oracles.minibatch(8)),
    "diffrax": (descending(lambda w: (decay(w).ys[0] - 0.5) ** 2), adam, EXACT),
}


@pytest.fixture
def whole_traces(monkeypatch):
    traces, trace_run = [], _trace_all.trace_run
    monkeypatch.setattr(
        _trace_all, "trace_run", lambda *a: traces.append(a) or trace_run(*a)
    )
    return traces


@pytest.fixture
def programs(monkeypatch):
    """What the engine compiles, whether or not an earlier test has had it cached."""
    monkeypatch.setattr(Traced, "compiled", Traced.derived)
    texts, compile_ = [], jax.stages.Lowered.compile

    def noted(lowered, *options):
        texts.extend([lowered] if jax.tree.leaves(lowered.in_avals) else [])
        return compile_(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", noted)
    return texts


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["equinox", "nnx", "linen", "diffrax"])
def test_a_sweep_of_a_loop_is_compiled_once(name, programs, whole_traces):
    loop, make, _ = JOBS[name]
    swept = oa.sweep(*JOBS[name], GRID, runs=3, steps=200, record_at=4)
    # A step could call more of `MultiSteps` than its init and update.
    assert len(whole_traces) == (5 if make is accumulating else 2)
    assert len(programs) == PROGRAMS
    data = None if name == "diffrax" else DATA
    *_, state = plain.of_loop(loop, make(0.04), "minibatch", data=data, run=2, steps=4)
    got = swept.at(rate=0.04)["final_loss"][2, 0]
    assert got == pytest.approx(float(loop.loss(state, data)), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linen", "diffrax"])
def test_all_rounds_of_a_tuning_use_one_compilation(name, programs):
    tuned = oa.tune(*JOBS[name], GRID, "final_loss", runs=70, steps=4)
    assert len(programs) == PROGRAMS
    assert tuned.results.runs == 70


def in_a_mapped_loop(update):
    """There, a `while_loop` has a condition for each element, and stays a jaxpr."""

    def call(gradient, state):
        def once(count):
            def body(carry):
                return carry[0] + 1, update(gradient, state)[0]

            start = 0, jnp.zeros_like(gradient)
            return jax.lax.while_loop(lambda c: c[0] < count, body, start)[1]

        return jax.vmap(once)(jnp.array([1, 2])).mean(), update(gradient, state)[1]

    return call


def differentiated(update):
    def call(gradient, state):
        (change, new), (slope, _) = jax.jvp(
            lambda g: update(g, state), (gradient,), (gradient,)
        )
        return change + slope, new

    return call


@pytest.mark.slow
@pytest.mark.parametrize("call", [differentiated, in_a_mapped_loop])
def test_a_transformed_optimizer_is_traced_for_each_point(call, whole_traces):
    def make(rate):
        return optax.adam(rate, b1=rate, eps=1 + rate)

    # The second point rounds to the first, so that it confirms any prediction.
    loop, rates = descending(jnp.cosh, call), [0.1, 0.1 + 1e-12, 0.5]
    swept = oa.sweep(loop, make, EXACT, {"rate": rates}, runs=2, steps=3)
    assert len(whole_traces) == 3
    *_, (w, _) = plain.of_loop(loop, make(0.5), run=1, steps=3)
    assert swept[2]["final_loss"][1, -1] == pytest.approx(np.cosh(w), rel=1e-5)


@pytest.mark.slow
def test_a_sweep_over_the_steps_to_accumulate_gives_each_its_own():
    loop, counts = descending(jnp.cosh), [1, 2, 3]

    def make(count):
        return optax.MultiSteps(optax.sgd(0.3), count)

    swept = oa.sweep(
        loop, make, EXACT, {"count": counts}, runs=2, steps=400, record_at=5
    )
    for count, results in zip(counts, swept, strict=True):
        *_, (w, _) = plain.of_loop(loop, make(count), run=1, steps=5)
        assert results["final_loss"][1, 0] == pytest.approx(np.cosh(w), rel=1e-5)


@pytest.mark.slow
def test_a_float16_step_over_replicas_compiles_once():
    with jax.numpy_rank_promotion("allow"):
        job = workloads.load("mixed_precision").job()
        oa.simulate(*job, runs=2, steps=2)
        with compilations() as seen:
            oa.simulate(*job, runs=2, steps=2)
    assert not seen


def test_dry_run_has_nothing_to_say_of_a_job_on_the_fast_path():
    found = oa.dry_run(QUADRATIC, ADASGD, SIGNS, runs=4, steps=2)
    assert found.unknown_operations == found.compiles_again_for == ()
    assert "because" not in str(found)


def test_dry_run_names_an_unknown_operation():
    job = descending(lambda w: jax.lax.bessel_i0e(w)), adam(0.1), EXACT
    found = oa.dry_run(*job, runs=4, steps=2)
    assert found.unknown_operations == ("bessel_i0e", "bessel_i1e")
    assert "bessel_i1e" in str(found)
    assert found.compiles_again_for == found.looped_operations == ()


def test_dry_run_names_a_callback_as_the_cause_of_a_loop_and_of_compiling():
    def step(w, optimizer, batch, key):
        return jax.lax.cond(w > 0, lambda: io_callback(np.sin, w, w), lambda: w)

    job = oa.Loop(lambda key, _: jax.random.normal(key), step), None, EXACT
    found = oa.dry_run(*job, runs=4, steps=2, metrics=jnp.abs)
    assert found.looped_operations == found.compiles_again_for == ("io_callback",)
    assert "Each call compiles again, because of io_callback" in str(found)

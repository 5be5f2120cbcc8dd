"""Nothing that JAX remembers hides an edit."""

import gc
import random
import threading
import time
from concurrent import futures
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.extend import core

import optax_adasgd as oa
from optax_adasgd._jaxpr import _fresh, trace_now

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

STILL = optax.set_to_zero(), oa.oracles.exact()


def value(loss, **options):
    problem = loss if isinstance(loss, oa.Problem) else oa.Problem(loss, [1.0, 1.0])
    size = {"runs": 1, "steps": 1, "metrics": "final_loss"}
    return oa.simulate(problem, *STILL, **size, **options)["final_loss"].item()


def scanned(block):
    def body(total, w):
        return total + block(w), None

    return lambda w: lax.scan(body, 0.0, w[None])[0]


def looped(block):
    def body(_, w):
        return w.at[0].set(block(w))

    return lambda w: lax.fori_loop(0, 1, body, w)[0]


WRAPPERS = {
    "checkpoint": jax.checkpoint,
    "jit": jax.jit,
    "scan": scanned,
    "cond": lambda block: lambda w: lax.cond(w[0] > 0, block, jnp.sum, w),
    "fori_loop": looped,
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", ["number", "array"])
@pytest.mark.parametrize("name", WRAPPERS)
def test_an_edit_within_a_body_counts(name, kind, tmp_path):
    scale = [1.0] if kind == "number" else np.ones(2)
    read = (lambda: scale[0]) if kind == "number" else (lambda: scale)
    problem = oa.Problem(WRAPPERS[name](lambda w: jnp.sum(read() * w)), [1.0, 1.0])
    assert problem.loss(jnp.ones(2)) == value(problem, checkpoint=tmp_path / "a") == 2
    scale[:] = [5.0] * len(scale)
    assert value(problem) == 10
    assert oa.replay(problem, *STILL, run=0, steps=1).loss == 10
    with pytest.raises(ValueError, match="another job"):
        value(problem, checkpoint=tmp_path / "a")


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("kind", ["0-d", "memmap", "frozen heap"])
def test_an_edited_array_of_a_jitted_loss_counts(kind, dtype, tmp_path):
    if kind == "memmap":
        a = np.memmap(tmp_path / "a", dtype, "w+", shape=2)
        a[:] = 1
    else:
        a = np.ones(() if kind == "0-d" else 2, dtype)
    loss = jax.jit(lambda w: jnp.sum(a * w))
    assert loss(jnp.ones(2)) == value(loss) == 2
    if kind == "frozen heap":
        gc.freeze()
    try:
        a *= 5
        assert value(loss) == 10
    finally:
        gc.unfreeze()


def test_a_jaxpr_that_keeps_a_copy_alive_is_refused_with_advice_that_works():
    a = np.ones(2)
    problem = oa.Problem(lambda w: jnp.sum(a * w), [1.0, 1.0])
    held = jax.make_jaxpr(problem.loss)(jnp.ones(2))
    a *= 5
    with pytest.raises(ValueError, match=r"before an edit.*array.copy\(\)"):
        value(problem)
    assert value(lambda w: jnp.sum(a.copy() * w)) == 10
    del held
    assert value(problem) == 10


@pytest.mark.slow
def test_a_job_runs_after_its_trace_has_failed_unless_its_array_was_edited():
    arrays, is_broken = {"a": np.ones(2)}, True

    def loss(w):
        total = jnp.sum(arrays["a"] * w)
        return total + jnp.ones(2) @ jnp.ones(3) if is_broken else total

    with pytest.raises(TypeError):
        value(loss)
    is_broken = False
    assert value(loss) == 2
    arrays["a"] *= 5
    with pytest.raises(ValueError, match="a trace that raised an error"):
        value(loss)


@pytest.mark.parametrize(("dtype", "jit"), [("float64", False), ("float32", True)])
def test_the_usual_job_clears_no_cache_and_walks_no_heap(dtype, jit, monkeypatch):
    a = np.ones(2, dtype)

    def loss(w):
        return jnp.sum(jax.nn.relu(a * w) + 0 * np.linspace(0, 1, 2))

    held = jax.make_jaxpr(loss)(jnp.ones(2)) if jit else None
    collect = gc.collect
    monkeypatch.setattr(gc, "collect", lambda generation: collect(generation))
    monkeypatch.delattr(gc, "get_objects")
    monkeypatch.delattr(jax, "clear_caches")
    a *= 5
    assert value(jax.jit(loss) if jit else loss) == 10
    del held


def test_the_traces_of_past_calls_do_not_pile_up(monkeypatch):
    def traces():
        gc.collect()
        return sum(type(each) is core.Jaxpr for each in gc.get_objects())

    monkeypatch.setattr(_fresh, "_SCOPES_TO_REMEMBER", 10)
    counts = []
    for _ in range(2):
        for _ in range(50):
            trace_now(jnp.tanh, 1.0)
        counts.append(traces())
    assert counts[1] - counts[0] < 25


def test_other_threads_are_not_disturbed(monkeypatch):
    """One thread's trace must not keep a copy of an array alive for another's."""
    a, inside, most = np.ones(2), set(), []
    cleared = mock.Mock(wraps=jax.clear_caches)

    def loss(w):
        result = jnp.sum(a * w)
        inside.add(threading.get_ident())
        time.sleep(0.02)  # Time for another thread to begin its trace.
        most.append(len(inside))
        inside.remove(threading.get_ident())
        return result

    problem = oa.Problem(loss, [1.0, 1.0])
    monkeypatch.setattr(jax, "clear_caches", cleared)
    with futures.ThreadPoolExecutor(3) as pool:
        assert list(pool.map(value, [problem] * 6)) == [2] * 6
    assert max(most) == 1
    cleared.assert_not_called()


GENERATOR = np.random.default_rng(0)
DRAWING = {
    "init": lambda: (oa.Problem(jnp.sum, lambda key: GENERATOR.normal(size=2)), *STILL),
    "loss": lambda: (oa.Problem(lambda w: w * random.random(), 1.0), *STILL),
    "train": lambda: (
        oa.Problem.from_data(
            lambda w, x: w,
            1.0,
            [1.0],
            train=lambda w, x, key: (w * GENERATOR.normal(), w),
        ),
        optax.sgd(1),
        STILL[1],
    ),
    "sampler": lambda: (
        oa.Problem(jnp.sum, [1.0]),
        optax.sgd(1),
        oa.oracles.additive(lambda key, size: GENERATOR.normal(size=size), 1.0),
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", DRAWING)
def test_a_draw_outside_jax_is_refused(name):
    job = DRAWING[name]()
    for _ in range(2):
        with pytest.raises(ValueError, match=r"Two traces|moves the global generator"):
            oa.simulate(*job, runs=1, steps=1)


@pytest.mark.parametrize("enabled", [True, False])
def test_a_failed_trace_leaves_the_collector_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            trace_now(lambda: 1 / 0)
        assert gc.isenabled() == enabled
    finally:
        gc.enable()

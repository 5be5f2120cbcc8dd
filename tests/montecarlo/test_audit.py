"""`audit` finds where the engine and a Python loop part, and nothing else."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import optax_adasgd as oa
from optax_adasgd._jaxpr.cpu import _pooling, _rewrites
from optax_adasgd.montecarlo import _agreement
from tests.helpers import ADASGD, QUADRATIC, SIGNS
from tests.loops import LOOPS
from tests.released_0_2 import X, Y

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT, BATCHES, ADAM = oa.oracles.exact(), oa.oracles.minibatch(8), optax.adam(0.05)


def audit(change, first=lambda: jnp.ones(2), data=None, steps=30, **options):
    options = {"loss": lambda state, _: jax.tree.leaves(state)[0].sum(), **options}
    loop = oa.Loop(lambda *_: first(), lambda s, _, b, k: change(s, b), data, **options)
    return oa.audit(loop, None, EXACT, steps=steps, runs=1)


def counter():
    calls = [0]

    def count():
        calls[0] += 1
        return calls[0]

    return calls, count


def test_it_finds_a_global_counter():
    calls, count = counter()

    def first():
        calls[0] = 0
        return jnp.ones(2)

    report = audit(lambda w, _: w * (0.5 if count() % 5 == 0 else 0.9), first)
    assert (report.agrees, bool(report), report.step) == (False, False, 5)
    ((name, in_python, in_engine),) = report.differences
    assert name == "state at [0]"
    assert (in_python, in_engine) == pytest.approx((0.9**4 / 2, 0.9**5))
    for part in ("at step 5", "state at [0]", "0.3280", "0.5904", "counter"):
        assert part in str(report)


def test_it_finds_a_python_integer_that_becomes_an_array():
    def change(state, _):
        return {"w": state["w"] + 2 ** -(state["t"] // 10), "t": state["t"] + 1}

    report = audit(
        change, lambda: {"w": jnp.zeros(()), "t": 0}, loss=lambda s, _: s["w"]
    )
    assert (report.step, report.differences[0].name) == (11, "state['w']")


@pytest.mark.slow
def test_it_finds_a_step_that_goes_by_the_order_of_a_dict():
    def change(w, batch):
        inputs, targets = batch.values()
        return w + inputs.mean() - targets.mean()

    assert audit(change, data={"x": [1.0], "label": [3.0]}).step == 1
    assert audit(change, data={"a": [1.0], "b": [3.0]}).agrees


def test_it_names_a_start_a_log_and_a_metric():
    _, count = counter()
    start = audit(lambda w, _: w, lambda: jnp.full(2, float(count())))
    assert (start.step, "at the start" in str(start)) == (0, True)
    log = audit(lambda w, _: (w, {"n": count()}), has_aux=True)
    assert [each.name for each in log.differences] == ["the log 'n'"]
    metric = audit(lambda w, _: w, loss=lambda w, _: w[0] * count())
    assert [each.name for each in metric.differences] == ["final_loss"]


def when_traced(traced, in_python):
    return lambda w, _: (traced if isinstance(w, jax.core.Tracer) else in_python)(w)


@pytest.mark.parametrize("shape", [(), (3,)])
def test_it_finds_a_small_step_in_bfloat16(shape):
    change = when_traced(lambda w: w, lambda w: w - 0.02 * w)
    assert audit(change, lambda: jnp.full(shape, 1.3, jnp.bfloat16), steps=2).step == 1


def test_a_large_entry_does_not_excuse_a_small_one():
    change = when_traced(
        lambda w: w * jnp.array([1.1, 0.5]), lambda w: w * jnp.array([1.1, 1])
    )
    report = audit(change, lambda: jnp.array([1e6, 1]), steps=2)
    assert (report.step, report.differences[0].name) == (1, "state at [1]")


def test_a_step_within_the_last_place_is_reported_as_not_compared():
    change = when_traced(lambda w: w, lambda w: w - 0.004 * w)
    report = audit(change, lambda: jnp.full(3, 1.3, jnp.bfloat16), steps=5)
    assert (report.reached, report.uncompared["state"]) == (0, 1)
    assert "too small for their dtype" in report.ended_by


def logistic_map(w, times=1):
    return jax.lax.fori_loop(0, times, lambda _, w: 3.9 * w * (1 - w), w)


@pytest.mark.slow
def test_a_chaotic_run_is_compared_to_its_end():
    calls, count = counter()

    def first():
        calls[0] = 0
        return jnp.array([0.3, 0.6])

    def change(w, _):
        return (3.9 * w - 3.9 * w * w) * (1.0001 if count() == 90 else 1)

    report = audit(change, first, steps=89)
    assert (report.agrees, report.step, report.reached) == (True, None, 89)
    assert audit(change, first, steps=100).step == 90


@pytest.mark.slow
def test_it_says_how_far_it_reached_if_one_step_is_chaotic():
    def change(state, _):
        w, t = state
        # Python rounds otherwise than the compiler does.
        nudged = w if isinstance(w, jax.core.Tracer) else jnp.nextafter(w, 1)
        return logistic_map(nudged, jnp.where(t < 3, 1, 200)), t + 1

    report = audit(change, lambda: (jnp.array([0.3, 0.6]), jnp.int32(0)), steps=8)
    assert (report.agrees, report.reached, report.uncompared) == (
        True,
        3,
        {"state[0]": 4},
    )
    assert "up to step 3" in str(report)
    assert "chaotic" in str(report)


def test_it_ends_where_the_run_diverges():
    report = audit(lambda w, _: w * 1e15)
    assert (report.agrees, report.reached) == (True, 3)
    assert "diverges at step 3" in report.ended_by


def normalized():
    """The bias before a BatchNorm has no gradient, so Adam steps on rounding errors."""

    def make(rngs):
        first, last = nnx.Linear(8, 6, rngs=rngs), nnx.Linear(6, 1, rngs=rngs)
        drop = nnx.Dropout(0.2, rngs=rngs)
        return nnx.Sequential(first, nnx.BatchNorm(6, rngs=rngs), nnx.relu, drop, last)

    def loss(model, batch):
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)

    return oa.Problem.from_nnx(make, loss, (X, Y))


def balanced_classes():
    """At the start the gradient cancels exactly, but for rounding."""

    def loss(bias, labels):
        logits = jnp.broadcast_to(bias, (len(labels), 7))
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    return oa.Problem.from_data(loss, np.zeros(7), np.arange(7000) % 7)


class Travel:
    def init(self, problem, params):
        return 0.0

    def update(self, total, problem, step):
        return total + step.loss

    def value(self, total, problem, params, steps):
        return {"mean": total / steps}


SEARCH = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5))
MORE = ["final_loss", Travel(), oa.steps_to("final_loss", 0.1)]
JOBS = {
    "built-in": lambda: (QUADRATIC, ADASGD, SIGNS, None),
    "metrics": lambda: (QUADRATIC, optax.noisy_sgd(0.1, key=0), SIGNS, MORE),
    "line search": lambda: (oa.problems.least_squares(X, Y), SEARCH, BATCHES, None),
    "lookahead": lambda: (QUADRATIC, optax.lookahead(ADAM, 3, 0.5), SIGNS, None),
    "BatchNorm": lambda: (normalized(), ADAM, oa.oracles.epochs(16), None),
    "balanced": lambda: (balanced_classes(), ADAM, EXACT, "final_loss"),
    "NNX loop": lambda: (LOOPS["nnx"], ADAM, oa.oracles.epochs(8), MORE),
    "Linen loop": lambda: (LOOPS["linen"], ADASGD, BATCHES, None),
    "Equinox loop": lambda: (LOOPS["equinox"], ADAM, EXACT, None),
    "Python numbers": lambda: (LOOPS["no data"], ADAM, EXACT, None),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", JOBS)
def test_a_pure_job_agrees(name):
    *job, metrics = JOBS[name]()
    report = oa.audit(*job, steps=12, run=3, seed=2, metrics=metrics, runs=40)
    assert report.agrees, str(report)
    assert report.reached == 12 or name == "balanced"


@pytest.mark.slow
def test_without_rounding_errors_adam_would_raise_a_false_alarm(monkeypatch):
    monkeypatch.setattr(_agreement, "_MARGIN", 0)
    report = oa.audit(*JOBS["BatchNorm"]()[:3], steps=3, runs=40)
    assert max(abs(a - b) for _, a, b in report.differences) > 1e-3


def test_a_long_sum_that_cancels_raises_no_false_alarm_and_hides_no_fault():
    generator, rows = np.random.default_rng(0), 20_000
    x = generator.uniform(1, 1.1, (rows, 8))
    y = generator.normal(size=(rows, 64)) / 10 + np.repeat([1, -1], rows // 2)[:, None]
    data = x, y - y.mean(0)

    def loss(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2)

    def init(key, *_):
        return 1e-4 * jax.random.normal(key, (8, 64))

    def faulty(w, optimizer, batch, key):
        rate = 1.01 if isinstance(w, jax.core.Tracer) else 1.0
        return w - rate * jax.grad(loss)(w, batch)

    problem = oa.Problem.from_data(loss, init, data)
    size = {"steps": 2, "runs": 1, "metrics": "final_loss"}
    report = oa.audit(problem, optax.sgd(1.0), EXACT, **size)
    assert (report.agrees, report.reached) == (True, 2), str(report)
    assert (
        oa.audit(oa.Loop(init, faulty, data, loss=loss), None, EXACT, **size).step == 1
    )


@pytest.mark.slow
def test_it_finds_a_fault_in_a_rewrite(monkeypatch):
    def loss(w):
        return jax.lax.reduce_window(
            w**2, -jnp.inf, jax.lax.max, (2,), (2,), "VALID"
        ).sum()

    def faulty(equation, values):
        right = _pooling.gradient_as_comparison(equation, values)
        return right._replace(array=1.001 * right.array)

    job = oa.Problem(loss, np.linspace(1, 2, 6)), optax.sgd(0.1), EXACT
    assert oa.audit(*job, steps=2, runs=1).agrees
    monkeypatch.setitem(_rewrites.RULES, "select_and_scatter_add", faulty)
    other = dataclasses.replace(job[0], init=np.linspace(1, 2, 8))  # It compiles anew.
    assert not oa.audit(other, *job[1:], steps=2, runs=1).agrees


def test_a_step_may_donate_its_state_and_its_batch():
    step = jax.jit(lambda s, batch: (s[0] + batch, -batch), donate_argnums=(0, 1))
    first = functools.partial(jax.tree.map, jnp.ones, (2, 2))
    assert audit(step, first, data=[1.0, 2.0], steps=3).agrees


@pytest.mark.parametrize("bad", [{"steps": 0}, {"run": -1}, {"seed": 0.5}, {"runs": 0}])
def test_bad_arguments_are_refused(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be a whole number"):
        oa.audit(QUADRATIC, ADASGD, SIGNS, **{"steps": 1, **bad})

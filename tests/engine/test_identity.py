"""A job is what it computes now, whichever Python objects it is made of."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from tests.helpers import ADASGD, QUADRATIC, SIGNS, compilations, regression_data

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT = oa.oracles.exact()
SGD = optax.sgd(0.1)
UNIT = oa.problems.quadratic([1.0, 1.0], [1.0, 1.0])


def final_loss(problem, optimizer=SGD, oracle=EXACT, runs=1, steps=1):
    options = {"runs": runs, "steps": steps, "metrics": "final_loss"}
    results = oa.simulate(problem, optimizer, oracle, **options)
    return np.median(results["final_loss"][:, -1])


class Normal(oa.oracles.Oracle):
    __slots__ = ()

    def draw(self, key, problem, shapes):
        return jax.random.normal(key, shapes.shape)

    def apply(self, draw, problem, params, gradient):
        return gradient + self.sigma * draw

    def guarantee(self, problem):
        return None


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen(Normal):
    sigma: float


@dataclasses.dataclass
class Mutable(Normal):
    sigma: float


def test_an_oracle_with_slots_is_not_taken_for_another():
    quiet, loud = (final_loss(UNIT, SGD, Frozen(s), 64, 100) for s in (0.1, 10.0))
    assert (quiet, loud) == pytest.approx((0.000442, 4.42), rel=0.01)


def test_an_edited_oracle_does_not_reach_a_later_job():
    oracle = Mutable(0.1)
    final_loss(UNIT, SGD, oracle, 64, 100)
    oracle.sigma = 10.0
    assert final_loss(UNIT, SGD, oracle, 64, 100) == pytest.approx(4.42, rel=0.01)
    later = final_loss(UNIT, SGD, Mutable(0.1), 2000, 100)
    assert later == pytest.approx(0.000361, rel=0.01)


def test_a_sweep_reads_a_global_again():
    notebook = {}

    def make(rate):
        return optax.sgd(optax.cosine_decay_schedule(rate, notebook["steps"]))

    problem = oa.problems.quadratic([1.0], [1.0])
    for steps, wanted in ((10, 0.448), (1000, 2.16e-5)):
        notebook["steps"] = steps
        swept = oa.sweep(problem, make, EXACT, {"rate": [0.01]}, runs=1, steps=steps)
        assert swept[0]["final_loss"][0, -1] == pytest.approx(wanted, rel=0.01)


def test_a_method_reads_its_object_again():
    class Ridge:
        l2 = 1.0

        def loss(self, w):
            return self.l2 * jnp.sum(w**2)

    ridge = Ridge()
    problem = oa.Problem(ridge.loss, [1.0])
    assert final_loss(problem) == pytest.approx(0.64)
    ridge.l2 = 3.0
    assert final_loss(problem) == pytest.approx(0.48)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("flag", "value"),
    [("jax_threefry_partitionable", False), ("jax_random_seed_offset", 7)],
)
def test_a_flag_of_jax_is_obeyed(flag, value):
    def loss(w):
        return 0 * w + jax.random.uniform(jax.random.key(0), (3,))[1]

    problem, before = oa.Problem(loss, 1.0), jax.config.values[flag]
    old = final_loss(problem)
    jax.config.update(flag, value)
    try:
        assert old != final_loss(problem) == jax.jit(loss)(1.0)
    finally:
        jax.config.update(flag, before)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_array_edited_in_place_is_read_again(dtype):
    weights = np.ones(2, dtype)
    problem = oa.Problem(lambda w: jnp.sum(weights * w), [1.0, 1.0])
    assert final_loss(problem, optax.set_to_zero()) == 2
    weights[0] = 5
    with compilations() as seen:
        assert final_loss(problem, optax.set_to_zero()) == 6
    assert not seen


def test_an_edit_during_a_call_does_not_reach_its_later_runs():
    scale = np.ones(1, np.float32)
    problem = oa.Problem(lambda w: jnp.sum(scale * w), [1.0])
    options = {"runs": 50_000, "steps": 1, "progress": lambda _: scale.fill(9)}
    results = oa.simulate(problem, optax.set_to_zero(), EXACT, **options)
    assert (results["final_loss"] == 1).all()


@pytest.mark.slow
def test_equal_jobs_from_new_objects_compile_nothing():
    def run(shift=0.0, rate=1.0, **options):
        x, y = regression_data()
        problem = oa.Problem.from_data(
            lambda w, batch: jnp.mean(jax.nn.relu(batch[0] @ w - batch[1]) ** 2),
            lambda key: jax.random.normal(key, (3,)),
            (x + shift, y),
        )
        metrics = ["final_loss", {"held out": lambda w: jnp.mean(x @ w)}]
        job = problem, oa.adasgd(rate), oa.oracles.minibatch(2)
        options = {"runs": 50, "steps": 30, "metrics": metrics, **options}
        return oa.simulate(*job, **options).settings["digest"]

    first = run()
    with compilations() as seen:
        assert run() == run(steps=300, seed=1, first_run=9) == first
        assert first not in (run(shift=1.0), run(rate=0.123))
    assert not seen
    with compilations() as seen:
        assert run(rate=optax.linear_schedule(0.1, 0.2, 3)) != first
    assert seen


def test_a_new_callback_is_the_one_that_is_called():
    def run(calls):
        def first(w):
            jax.debug.callback(calls.append, w)
            return w[0]

        results = oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=1, steps=1, metrics=first)
        return results.settings["digest"]

    early, late = [], []
    assert run(early) == run(late)
    assert len(early) == len(late) == 1


LARGE = np.random.default_rng(0).normal(size=(500, 100)).astype(np.float32)


def reads_large(w):
    return jnp.mean(jnp.square(LARGE / 255 @ w))


def in_a_scan(w):
    return jax.lax.scan(lambda c, x: (c + jax.jit(reads_large)(x), ()), 0.0, w[None])[0]


def in_a_branch(w):
    return jax.lax.cond(w[0] > 0, jax.checkpoint(reads_large), jnp.sum, w)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "make",
    [
        *(
            functools.partial(oa.Problem, loss)
            for loss in (reads_large, jax.jit(reads_large), in_a_scan, in_a_branch)
        ),
        lambda w: oa.Problem.from_data(
            lambda w, x: jnp.mean(jnp.square(x / 255 @ w)), w, LARGE
        ),
    ],
    ids=["closure", "jit", "scan", "cond", "data"],
)
def test_arrays_are_arguments_and_never_compiled_in(make, monkeypatch):
    sizes, compile_it = [], jax.stages.Lowered.compile

    def measured(lowered, *options):
        sizes.append(len(lowered.as_text()))
        return compile_it(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", measured)
    monkeypatch.setattr(
        "optax_adasgd._jaxpr.cached_program",
        lambda *key_and_make: key_and_make[-1](),
    )
    loss = final_loss(make(np.ones(100)), optax.set_to_zero())
    assert loss == pytest.approx(np.mean((LARGE.sum(1) / 255) ** 2), rel=1e-5)
    assert len(sizes) >= 3
    assert max(sizes) < LARGE.nbytes / 4


def test_a_replaced_loss_is_never_trained_as_the_old_one():
    squares = oa.problems.least_squares(*regression_data())
    ridge = dataclasses.replace(squares, loss=lambda w: squares.loss(w) + w @ w)
    with pytest.raises(ValueError, match=r"a loss that was replaced.*from_data"):
        final_loss(ridge, oracle=oa.oracles.minibatch(2))
    assert ridge.source == "supplied"


@pytest.mark.parametrize(
    ("changes", "source"),
    [
        ({"smoothness": 0.5}, "supplied"),
        ({"minimum": -1}, "supplied"),
        ({"minimizer": [1.0]}, "supplied"),
        ({"convex": True}, "supplied"),
        ({"name": "mine", "init": [2.0], "minimizer": None}, "proved"),
    ],
)
def test_a_replaced_constant_is_not_proved(changes, source):
    assert dataclasses.replace(oa.problems.ripple([1.0]), **changes).source == source


@pytest.mark.parametrize(
    "make",
    [
        oa.oracles.sphere,
        lambda sigma: oa.oracles.student_t(sigma, df=3),
        lambda sigma: oa.oracles.spike(sigma, 10),
        lambda s: oa.oracles.truncated(oa.oracles.gaussian(s), steps=5, delta=0.1),
    ],
)
def test_a_replaced_sigma_shows_in_the_label(make):
    assert repr(dataclasses.replace(make(1.0), sigma0=2)) == repr(make(2.0))
    with pytest.raises(ValueError, match="sigma0"):
        dataclasses.replace(make(1.0), sigma0=-1)

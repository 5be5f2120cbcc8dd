import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd.engine.host import _plan
from tests.processes import ROOT, finish, start_python

# A prime, so that chunks leave a rest.
PIXELS = np.random.default_rng(0).integers(256, size=(6007, 784), dtype=np.uint8)
START = np.linspace(-1, 1, 784, dtype=np.float32) / 10
SQUARES = (PIXELS / 255 @ START) ** 2


def squares(w, x):
    return jnp.square(x.astype(w.dtype) / 255 @ w)


def ridge(w, x):
    return squares(w, x).mean() + w @ w


PROBLEM = oa.Problem.from_data(ridge, START, PIXELS)


def test_chunks_give_the_loss_and_its_gradient_in_little_memory():
    program = jax.jit(jax.value_and_grad(PROBLEM.loss)).lower(START).compile()
    x = PIXELS / 255
    value, gradient = program(START)
    assert value == pytest.approx(SQUARES.mean() + START @ START, rel=1e-5)
    wanted = 2 * x.T @ (x @ START) / len(x) + 2 * START
    np.testing.assert_allclose(gradient, wanted, atol=1e-5)
    assert program.memory_analysis().temp_size_in_bytes < PIXELS.size


@pytest.mark.parametrize(
    ("reduce", "wanted"),
    [
        (jnp.sum, SQUARES.sum()),
        (jnp.max, SQUARES.max()),
        (lambda s: jnp.mean(s, where=s > 0.5), SQUARES[SQUARES > 0.5].mean()),
        (lambda s: s @ jnp.full(6007, 1 / 6007), SQUARES.mean()),
    ],
    ids=["sum", "max", "masked", "all rows"],
)
def test_a_loss_that_is_no_plain_mean_is_not_chunked(reduce, wanted):
    problem = oa.Problem.from_data(lambda w, x: reduce(squares(w, x)), START, PIXELS)
    assert problem.loss(START) == pytest.approx(wanted, rel=1e-4)


def test_a_loss_that_stops_being_a_mean_stops_being_chunked():
    least = np.array([-1.0])

    def loss(w, x):
        each = squares(w, x)
        return jnp.mean(each, where=each > least)

    def run(problem):
        job = problem, optax.set_to_zero(), oa.oracles.minibatch(1)
        return oa.simulate(*job, runs=1, steps=1, metrics="final_loss")

    problem = oa.Problem.from_data(loss, START, PIXELS)
    chunked = run(problem).settings["digest"]
    # JAX keeps its copy of `least` for as long as this lives.
    held = jax.make_jaxpr(loss)(START, PIXELS)
    least[0] = 0.5
    wanted = pytest.approx(SQUARES[SQUARES > 0.5].mean(), rel=1e-4)
    assert run(problem)["final_loss"].item() == wanted
    del held
    least[0] = -2.0
    fresh = oa.Problem.from_data(loss, START, PIXELS)
    assert run(problem).settings["digest"] == run(fresh).settings["digest"] != chunked
    assert problem.loss.chunks.size < len(PIXELS)
    least = np.array([0.5])
    assert problem.loss(START) == wanted


def test_the_default_metrics_say_what_they_cost():
    job = PROBLEM, optax.sgd(0.01), oa.oracles.minibatch(32)
    with pytest.warns(UserWarning, match='all 6,007 rows.*187 times.*"final_loss"'):
        default = oa.simulate(*job, runs=2, steps=2)
    named = oa.simulate(*job, runs=2, steps=2, metrics=default.metrics)
    np.testing.assert_array_equal(*(x["mean_sq_grad_norm"] for x in (default, named)))


def test_the_data_are_held_once_for_all_points_and_stages(monkeypatch):
    held_out, buffers, fixed = PIXELS[:3000].copy(), set(), _plan.Plan.fixed

    def recording(*args):
        stages = fixed(*args)
        large = (x for stage in stages for x in stage if x.size > 10**6)
        buffers.update(x.unsafe_buffer_pointer() for x in large)
        return stages

    monkeypatch.setattr(_plan.Plan, "fixed", recording)
    grid = {"learning_rate": [0.01, 0.02], "momentum": [0.5], "nesterov": [False, True]}
    metrics = ["final_loss", {"held out": lambda w: ridge(w, held_out)}]
    oracle = oa.oracles.epochs(4)
    oa.sweep(PROBLEM, optax.sgd, oracle, grid, runs=1, steps=1, metrics=metrics)
    assert len(buffers) == 2


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_data_of_mnists_size_take_about_the_memory_of_plain_jax(dtype):
    script = ROOT / "experiments" / "benchmarks" / "large_data.py"
    ours, plain = (
        float(finish(start_python(script, who, 60_000, dtype)).split()[1])
        for who in ("engine", "plain_jax")
    )
    assert ours < 1.5 * plain

"""Points that differ in a float outside the optimizer share one program."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from tests import plain
from tests.helpers import ADASGD, QUADRATIC, assert_same_results, compilations

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

SGD, EXACT = optax.sgd(0.1), oa.oracles.exact()
X = np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32)


def loop_at(decay):
    """The float stands in the start, in loops and branches, and in the loss."""

    def step(w, optimizer, batch, key):
        w = jax.lax.fori_loop(0, 3, lambda _, w: w * decay + 0.25, w)
        w = jax.lax.while_loop(lambda w: w > 1 + decay, lambda w: w - decay, w)
        is_low = jax.random.uniform(key) < decay
        return jax.lax.cond(is_low, lambda: decay, lambda: w + decay**2)

    def init(key, optimizer):
        return jax.random.uniform(key) + decay

    return oa.Loop(init, step, loss=lambda w, _: w - decay / 3)


@pytest.mark.parametrize("steps", [4, 400], ids=["own tiles", "shared tiles"])
def test_each_point_keeps_its_own_float_wherever_it_stands(steps):
    values = [0.3, 0.25, 0.9, 0.55]
    size = {"runs": 3, "steps": steps, "record_at": 4}
    swept = oa.sweep(loop_at, None, EXACT, {"decay": values}, **size)
    for decay, results in zip(values, swept, strict=True):
        *_, w = plain.of_loop(loop_at(decay), None, run=2, steps=4)
        assert results["final_loss"][2, 0] == pytest.approx(float(w) - decay / 3, 1e-5)


def test_a_sweep_over_sigma0_compiles_once_and_each_point_is_its_own_job():
    values = [0.11, 0.5, 1.3, 7.0]
    size = {"runs": 5, "steps": 300, "metrics": ["final_loss", "max_gap"]}
    with compilations() as seen:
        swept = oa.sweep(
            QUADRATIC, ADASGD, oa.oracles.gaussian, {"sigma0": values}, **size
        )
    assert len(seen) <= 4  # A tile's three programs, and XLA's options.
    for index in (0, 3):
        alone = oa.simulate(
            QUADRATIC, ADASGD, oa.oracles.gaussian(values[index]), **size
        )
        assert_same_results(swept[index], alone, rtol=1e-3)
        for name in ("digest", "oracle"):
            assert swept[index].settings[name] == alone.settings[name]


def test_more_values_of_a_problem_s_float_need_no_more_compilations():
    def problem(l2):
        def loss(w, x):
            return jnp.mean((x @ w - 1) ** 2) + l2 * w @ w

        return oa.Problem.from_data(loss, np.ones(3), X)

    def sweep(values):
        size = {"runs": 2, "steps": 3, "metrics": "final_loss"}
        return oa.sweep(problem, SGD, EXACT, {"l2": values}, **size)

    sweep([0.1, 0.2, 0.7])
    with compilations() as seen:
        swept = sweep([0.3, 0.4, 0.5])
    assert not seen
    w = np.ones(3)
    for _ in range(3):
        w -= 0.1 * (2 * X.T @ (X @ w - 1) / len(X) + w)
    wanted = np.mean((X @ w - 1) ** 2) + 0.5 * w @ w
    assert swept[2]["final_loss"][0, -1] == pytest.approx(wanted, 1e-5)


def test_a_float_may_stand_in_the_draws():
    class Noise:
        def __init__(self, scale):
            self.scale = scale

        def draw(self, key, problem, params):
            return self.scale * jax.random.normal(key, params.shape)

        def apply(self, drawn, problem, params, gradient):
            return gradient + drawn

        def guarantee(self, problem):
            return None

    size = {"runs": 3, "steps": 400, "metrics": "final_loss"}
    swept = oa.sweep(
        QUADRATIC, SGD, lambda scale: Noise(scale), {"scale": [0.5, 2.0, 3.0]}, **size
    )
    assert_same_results(swept[1], oa.simulate(QUADRATIC, SGD, Noise(2.0), **size), 1e-3)

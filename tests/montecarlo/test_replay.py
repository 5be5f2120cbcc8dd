import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import optax_adasgd as oa
from tests.helpers import ADASGD, QUADRATIC, SIGNS, compilations
from tests.models import Nnx
from tests.released import JOBS

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

ROOT_OF_W = oa.Problem(jnp.sqrt, 1.0), optax.sgd(1.0), oa.oracles.exact()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["truncated", "minibatch", "random_start", "nnx"])
def test_it_is_the_run_that_simulate_made(name):
    noisy = optax.noisy_sgd(0.1, key=0)
    job = JOBS.get(name) or (Nnx(rate=0.5).problem, noisy, oa.oracles.epochs(16))
    options = {"steps": 200, "seed": 4, "record_at": [1, 150, 199]}
    results = oa.simulate(*job, runs=12, first_run=5, metrics="final_loss", **options)
    run = oa.replay(*job, run=9, **{**options, "record_at": [2, 151, 200]})
    assert run.t.tolist() == [2, 151, 200]
    np.testing.assert_allclose(run.loss, results["final_loss"][4, :3], rtol=1e-3)


def test_every_step_is_there_with_time_first():
    run = oa.replay(QUADRATIC, ADASGD, SIGNS, run=0, steps=9)
    assert {len(leaf) for leaf in jax.tree.leaves(run)} == {9}
    np.testing.assert_array_equal(run.params[1:], run.next_params[:-1])
    moves = (
        oa.get_state(run.next_opt_state).step_size[:, None] * run.stochastic_gradient
    )
    np.testing.assert_allclose(run.params - run.next_params, moves, atol=1e-6)


@pytest.mark.parametrize("record_at", [None, 9])
def test_debug_nans_names_the_operation(record_at):
    assert np.isnan(oa.replay(*ROOT_OF_W, run=0, steps=9).loss[-1])
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="in sqrt"):
        oa.replay(*ROOT_OF_W, run=0, steps=9, record_at=record_at)


def test_without_jit_the_loss_runs_at_every_step_and_prints_work(capsys):
    seen = []

    def loss(w):
        jax.debug.print("at {}", w)
        seen.append(w)
        return w**2

    job = oa.Problem(loss, 8.0), optax.sgd(0.25), oa.oracles.exact()
    capsys.readouterr()
    oa.replay(*job, run=0, steps=3, record_at=3)
    assert capsys.readouterr().out.split()[1::2] == ["8.0", "4.0", "2.0"]
    seen.clear()
    with jax.disable_jit():
        assert oa.replay(*job, run=0, steps=20).params[-1] == 2.0**-16
    assert len(seen) >= 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 2 * 10**9}, "GB.*Choose fewer with record_at"),
        ({"run": -1}, "run must be"),
        ({"record_at": 11}, "record_at must not go past"),
    ],
)
def test_bad_input_is_named_before_any_compilation(options, message):
    job = oa.Problem(jnp.sum, np.zeros(10**4)), ADASGD, SIGNS
    with compilations() as seen, pytest.raises(ValueError, match=message):
        oa.replay(*job, **{"run": 0, "steps": 10, **options})
    assert not seen


def test_the_plot_sets_the_run_on_the_bands_of_the_others():
    job, metrics = (QUADRATIC, ADASGD, SIGNS), ["final_loss", "step_size"]
    results = oa.simulate(*job, runs=50, steps=20, metrics=metrics)
    run = oa.replay(*job, run=7, steps=21)
    axes = oa.report.plot_replay(run, results, axes=Figure().subplots(2))
    for ax, metric in zip(axes, metrics, strict=True):
        x, y = ax.lines[1].get_data()
        np.testing.assert_allclose(
            y[np.isin(x, results.steps)], results[metric][7], 1e-3
        )
        assert len(ax.collections) == 2
    np.testing.assert_allclose(y, oa.get_state(run.next_opt_state).step_size, 1e-4)

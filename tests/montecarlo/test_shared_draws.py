"""Many points of a small network: a tile holds one run of each, and draws once."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd._engine import _devices, _run_all
from tests import plain
from tests.helpers import assert_same_results, interrupted_after, regression_data

pytestmark = [pytest.mark.cpu_only, pytest.mark.usefixtures("_compiling_quickly")]

X, Y = (array.astype(np.float32) for array in regression_data(60, 8))
DATA = {"x": X, "y": Y}
RATES, STEPS = np.linspace(0.01, 0.05, 45).tolist(), 25


def init(key):
    shapes = (8, 12), (12, 6), (6,)
    keys = jax.random.split(key, len(shapes))
    return [jax.random.normal(k, s) / 3 for k, s in zip(keys, shapes, strict=True)]


def loss(w, batch):
    hidden = jnp.tanh(jnp.tanh(batch["x"] @ w[0]) @ w[1])
    return jnp.mean((hidden @ w[2] - batch["y"]) ** 2)


def sweep(rates=RATES, runs=3, **options):
    job = oa.Problem.from_data(loss, init, DATA), optax.sgd, oa.oracles.epochs(10)
    size = {"runs": runs, "steps": STEPS, "record_at": [1, STEPS]}
    options = {**size, "metrics": "final_loss", **options}
    return oa.sweep(*job, {"learning_rate": rates}, **options)


@pytest.fixture(autouse=True)
def tiles(monkeypatch):
    """For each tile that is made, as on two cores: its lanes if it is of one run."""
    monkeypatch.setattr(_devices, "cores", lambda: 2)
    kinds, work = [], _run_all._Tiles.advance

    def noted(tiles, worker, *more):
        tiling = worker.executable.tiling
        kinds.append(tiling.runs if tiling.shares_batch else None)
        return work(tiles, worker, *more)

    monkeypatch.setattr(_run_all._Tiles, "advance", noted)
    return kinds


@jax.jit
def descend(w, batch, rate):
    return [x - rate * g for x, g in zip(w, jax.grad(loss)(w, batch), strict=True)]


def plain_loop(rate, run):
    def step(w, batch, key):
        return descend(w, batch, rate)

    batches = {"data": DATA, "oracle": "epochs", "size": 10}
    first, *_, last = plain.states(init, step, run=run, steps=STEPS, **batches)
    return loss(first, DATA), loss(last, DATA)


@pytest.mark.slow
def test_every_run_has_its_own_rows_and_every_point_its_own_rate(tiles):
    swept = sweep()
    assert tiles == [16] * 9
    for point, run in [(0, 0), (15, 2), (16, 1), (31, 2), (32, 0), (44, 2)]:
        got = swept[point]["final_loss"][run]
        np.testing.assert_allclose(got, plain_loop(RATES[point], run), 1e-4)


@pytest.mark.slow
def test_a_long_grid_gets_the_widest_tiles(tiles):
    rates = np.linspace(0.01, 0.05, 120).tolist()
    swept = sweep(rates, runs=10)
    assert tiles == [64] * 20
    for point, run in [(0, 0), (63, 9), (64, 0), (119, 9)]:
        got = swept[point]["final_loss"][run]
        np.testing.assert_allclose(got, plain_loop(rates[point], run), 1e-4)


@pytest.mark.slow
def test_a_point_that_diverges_spoils_no_other_part_of_the_wide_product():
    calm, wild = sweep(), sweep([RATES[0], 1e6, *RATES[2:]])
    assert [i for i, results in enumerate(wild) if results.diverged.any()] == [1]
    for index in (0, *range(2, len(RATES))):
        assert_same_results(wild[index], calm[index], rtol=0)


@pytest.mark.slow
def test_an_interrupt_ends_with_the_same_numbers(tmp_path):
    with interrupted_after(45):
        sweep(checkpoint=tmp_path)
    kept = sorted(oa.Results.load(path).runs for path in tmp_path.iterdir())
    assert kept == [1] * 29 + [2] * 16
    (tmp_path / "point-3.npz").unlink()  # Its first run is then alone in a tile.
    resumed = sweep(checkpoint=tmp_path)
    for index, unbroken in enumerate(sweep()):
        assert_same_results(resumed[index], unbroken, rtol=0)
        stored = oa.Results.load(tmp_path / f"point-{index}.npz")
        assert_same_results(stored, unbroken, rtol=0)


@pytest.mark.slow
def test_a_folder_of_a_few_points_extends_to_many(tmp_path, tiles):
    sweep(RATES[::9], runs=2, checkpoint=tmp_path)
    assert not any(tiles)
    for got, wanted in zip(sweep(checkpoint=tmp_path), sweep(), strict=True):
        assert_same_results(got, wanted, rtol=1e-4)


@pytest.mark.slow
def test_plain_mode_shares_no_draws_and_gives_the_same(tiles, monkeypatch):
    first = oa.steps_to(lambda w: jnp.sum(w[2]), 0.5, every=5)
    metrics = {"first": first, "size": lambda w: jnp.sum(w[0] ** 2)}
    fast = sweep(metrics=metrics)
    assert all(tiles)
    del tiles[:]
    monkeypatch.setenv("OPTAX_ADASGD_PLAIN", "1")
    for got, wanted in zip(fast, sweep(metrics=metrics), strict=True):
        assert_same_results(got, wanted, rtol=1e-4)
    assert not any(tiles)

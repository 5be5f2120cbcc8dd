"""An optimizer's numbers are arguments, and points that differ in them share tiles."""

import gc
import signal
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd._engine import _devices, _run_all
from tests.helpers import (
    QUADRATIC,
    SIGNS,
    assert_same_results,
    compilations,
    interrupted_after,
)
from tests.processes import start_python
from tests.released_0_2 import X, Y, normalized

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

EXACT = oa.oracles.exact()
SIZE = {"runs": 5, "steps": 300, "seed": 1, "metrics": ["final_loss", "max_gap"]}


@pytest.fixture
def tiles(monkeypatch):
    """The number of runs in each tile that is made, as on two cores."""
    monkeypatch.setattr(_devices, "cores", lambda: 2)
    sizes, work = [], _run_all._Tiles.advance
    monkeypatch.setattr(
        _run_all._Tiles, "advance", lambda *a: sizes.append(len(a[2])) or work(*a)
    )
    return sizes


def test_a_factory_gets_the_values_of_the_grid():
    def make(c):
        clip = optax.clip(c) if isinstance(c, float) else optax.identity()
        return optax.chain(clip, optax.sgd(0.1))

    problem, grid = oa.problems.quadratic([1.0], [1.0]), {"c": [0.05, None, 0.1, 1]}
    swept = oa.sweep(problem, make, EXACT, grid, runs=1, steps=50)
    got = [results["final_loss"][0, -1] for results in swept]
    np.testing.assert_allclose(got, [0.28125, 0.9**100 / 2, 0.125, 0.9**100 / 2], 1e-4)


def test_a_factory_may_keep_its_setting_in_one_place():
    config = {}

    def make(rate):
        config["rate"] = rate
        return optax.sgd(lambda count: config["rate"])

    problem, grid = oa.problems.quadratic([2.0], [1.0]), {"rate": [0.1, 0.2, 0.3]}
    swept = oa.sweep(problem, make, EXACT, grid, runs=1, steps=1)
    got = [results["final_loss"].item() for results in swept]
    np.testing.assert_allclose(got, [0.8**2, 0.6**2, 0.4**2], 1e-6)


@pytest.mark.slow
def test_a_scalar_that_is_left_in_place_is_not_overlooked():
    def make(sign):  # The two differ in one literal, within AdaSGD's own step.
        return oa.adasgd(1.0, 1.0) if sign < 0 else oa.scale_by_adasgd(1.0)

    swept = oa.sweep(QUADRATIC, make, EXACT, {"sign": [-1, 1]}, runs=1, steps=2)
    got = [results["final_loss"][0, -1] for results in swept]
    np.testing.assert_allclose(got, [plain_loop(make(s), 2) for s in (-1, 1)], 1e-5)


def warmed_up(rate, steps):
    return optax.warmup_cosine_decay_schedule(0.0, rate, steps, 10 * steps)


SETTINGS = {
    "adasgd": [oa.adasgd(1.0, 1.0), oa.adasgd(0.3, 7.5), oa.adasgd(2, 1e-6)],
    "adam": [optax.adam(0.1), optax.adam(0.02, b1=0.5, b2=0.9, eps=1e-3)],
    "schedule": [oa.adasgd(warmed_up(1.0, 2)), oa.adasgd(warmed_up(0.3, 5))],
    "injected": [optax.inject_hyperparams(optax.sgd)(rate) for rate in (0.1, 0.2)],
    "within a branch": [optax.apply_if_finite(optax.sgd(0.1 * n), n) for n in (1, 2)],
    "a JAX scalar": [optax.sgd(jnp.exp(power)) for power in (-1.0, -2.0)],
}


def plain_loop(optimizer, steps):
    @jax.jit
    def step(w, state):
        updates, state = optimizer.update(jax.grad(QUADRATIC.loss)(w), state, w)
        return w + updates, state

    w = jnp.asarray(QUADRATIC.init)
    state = optimizer.init(w)
    for _ in range(steps):
        w, state = step(w, state)
    return float(QUADRATIC.loss(w))


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_new_settings_compile_nothing(name):
    def run(optimizer):
        size = {"runs": 1, "steps": 6, "metrics": "final_loss"}
        return oa.simulate(QUADRATIC, optimizer, EXACT, **size)["final_loss"][0, -1]

    first, *others = SETTINGS[name]
    got = [run(first)]
    with compilations() as seen:
        got += map(run, others)
    assert not seen
    np.testing.assert_allclose(got, [plain_loop(o, 6) for o in SETTINGS[name]], 1e-4)
    assert run(first) == got[0]


def line_search(rate):
    search = optax.scale_by_backtracking_linesearch(3)
    return optax.chain(optax.sgd(rate), search)


FACTORIES = {
    "adasgd": lambda rate: oa.adasgd(10 * rate, 1 / rate),
    "schedule": lambda rate: optax.adam(warmed_up(rate, round(300 * rate))),
    "injected": optax.inject_hyperparams(optax.sgd),
    "noise": lambda rate: optax.noisy_sgd(0.1, rate, key=0),
    "line search": line_search,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FACTORIES)
def test_points_share_tiles_and_are_what_simulate_gives(name, tiles):
    make, rates = FACTORIES[name], [0.01, 0.02, 0.05, 0.1, 0.2]
    grid = {"learning_rate": rates}
    swept = oa.sweep(
        QUADRATIC, lambda learning_rate: make(learning_rate), SIGNS, grid, **SIZE
    )
    assert sorted(tiles) == [9, 16]
    for rate, results in zip(rates, swept, strict=True):
        alone = oa.simulate(QUADRATIC, make(rate), SIGNS, **SIZE)
        assert_same_results(results, alone, rtol=1e-3)
        assert results.settings["digest"] == alone.settings["digest"]


@pytest.mark.cpu_only
def test_a_new_grid_compiles_nothing_and_traces_the_model_for_one_point():
    traces = []
    problem = oa.Problem(lambda w: traces.append(1) or w @ w, [1.0], minimum=0)

    def sweep(rates):
        del traces[:]
        oa.sweep(problem, optax.adam, SIGNS, {"learning_rate": rates}, **SIZE)
        return len(traces)

    first = sweep(np.linspace(0.1, 0.2, 20))
    with compilations() as seen:
        assert sweep(np.linspace(0.3, 0.7, 24)) == first < 20
    assert not seen


@pytest.mark.slow
def test_optimizers_that_differ_in_more_than_numbers_keep_their_own_meaning(tiles):
    def scaled(weights):
        return optax.chain(optax.stateless(lambda g, _: g * weights), optax.sgd(0.01))

    rivals = {
        **{f"adam {rate}": optax.adam(rate) for rate in (0.001, 0.002, 0.003, 0.004)},
        "nesterov": optax.adam(0.001, nesterov=True),
        "sgd": optax.sgd(0.01),
        "first": scaled(np.float32([1, 0, 0])),
        "last": scaled(np.float32([0, 0, 1])),
    }
    both = oa.compare(QUADRATIC, rivals, EXACT, **SIZE)
    assert tiles[:2] in ([16, 4], [4, 16])
    got = [both[name]["final_loss"][0, -1] for name in rivals]
    np.testing.assert_allclose(got, [plain_loop(o, 300) for o in rivals.values()], 1e-4)


def test_an_init_may_look_at_a_fixed_start():
    def make(rate):
        return optax.GradientTransformation(
            lambda params: jnp.float32(rate * np.abs(np.asarray(params)).max()),
            lambda g, state, params=None: (-state * g, state),
        )

    swept = oa.sweep(QUADRATIC, make, EXACT, {"rate": [0.1, 0.2]}, runs=1, steps=3)
    got = [results["final_loss"][0, -1] for results in swept]
    np.testing.assert_allclose(got, [plain_loop(make(r), 3) for r in (0.1, 0.2)], 1e-5)


def network_sweep(rates, runs=11, **options):
    def loss(model, batch):
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)

    job = oa.Problem.from_nnx(normalized, loss, (X, Y)), optax.sgd, oa.oracles.epochs(8)
    return oa.sweep(*job, {"learning_rate": rates}, runs=runs, steps=100, **options)


# Too few for tiles of one run, which have tests of their own.
RATES = np.linspace(0.01, 0.05, 13).tolist()


@pytest.mark.slow
def test_a_point_that_diverges_changes_nothing_for_its_neighbours():
    calm, wild = network_sweep(RATES), network_sweep([RATES[0], 1e6, *RATES[2:]])
    assert [i for i, results in enumerate(wild) if results.diverged.any()] == [1]
    for index in (0, *range(2, len(RATES))):
        assert_same_results(wild[index], calm[index], rtol=0)


@pytest.mark.slow
def test_an_interrupt_within_a_point_ends_with_the_same_numbers(tmp_path):
    with interrupted_after(0):
        network_sweep(RATES, checkpoint=tmp_path)
    kept = sorted(oa.Results.load(path).runs for path in tmp_path.iterdir())
    assert kept[0] < kept[1] == 11
    resumed = network_sweep(RATES, checkpoint=tmp_path)
    for index, unbroken in enumerate(network_sweep(RATES)):
        assert_same_results(resumed[index], unbroken, rtol=0)
        stored = oa.Results.load(tmp_path / f"point-{index}.npz")
        assert_same_results(stored, unbroken, rtol=0)
    for before, more in zip(
        resumed, network_sweep(RATES, 12, checkpoint=tmp_path), strict=True
    ):
        assert_same_results(before, more, rtol=0, runs=slice(11))


def long_sweep(**options):
    grid = {"learning_rate": np.linspace(0.1, 1, 40)}
    size = {"runs": 90, "steps": 200, "metrics": "final_loss"}
    return oa.sweep(QUADRATIC, oa.adasgd, SIGNS, grid, **size, **options)


KILLED = """
import sys, time
from pathlib import Path
from tests.helpers import compiling_quickly
from tests.montecarlo.test_numbers import long_sweep

def wait_to_be_killed(share):
    if any(Path(sys.argv[1]).glob("*.npz")):
        print(flush=True)
        time.sleep(400)

with compiling_quickly():
    long_sweep(checkpoint=sys.argv[1], progress=wait_to_be_killed)
"""


@pytest.mark.slow
def test_a_killed_sweep_ends_with_the_same_numbers(tmp_path):
    with start_python("-c", KILLED, tmp_path) as process:
        try:
            assert process.stdout.readline(), process.stderr.read()
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    assert 0 < len(list(tmp_path.glob("*.npz"))) < 40
    for got, wanted in zip(long_sweep(checkpoint=tmp_path), long_sweep(), strict=True):
        assert_same_results(got, wanted, rtol=0)


def test_a_failure_in_a_shared_tile_names_its_point():
    def fragile(w):
        def check(x):
            if (np.abs(x) > 1e3).any():
                raise RuntimeError("too far")
            return x

        return jax.pure_callback(check, w[1], w[1], vmap_method="expand_dims")

    grid = {"learning_rate": [0.1, 0.2, 2.05, 0.3]}
    with pytest.raises(
        ValueError, match=r"'learning_rate': 2.05} are 0, 1, 2.*too far"
    ):
        oa.sweep(QUADRATIC, optax.sgd, EXACT, grid, **SIZE | {"metrics": fragile})


@pytest.mark.slow
def test_memory_grows_with_the_grid_by_little_more_than_the_results():
    problem = oa.Problem(lambda w: w @ w, np.ones(10_000))

    def peak(points):
        grid = {"learning_rate": np.linspace(0.1, 0.2, points)}
        gc.collect()
        tracemalloc.start()
        try:
            oa.sweep(
                problem, optax.sgd, EXACT, grid, runs=4, steps=50, metrics="final_loss"
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(20)  # It compiles.
    assert (peak(200) - peak(20)) / 180 < 20_000  # The runs of a point take 160,000.

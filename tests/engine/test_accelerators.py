"""The path of a GPU or TPU. Without one, the CPU gets an accelerator's traits."""

import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd import _jaxpr
from optax_adasgd._engine import _devices, _executable, _tile
from optax_adasgd.cli import main
from optax_adasgd.results import files
from tests import plain
from tests.helpers import (
    ADASGD,
    QUADRATIC,
    SIGNS,
    as_an_accelerator,
    assert_same_results,
)
from tests.processes import start_python

pytestmark = pytest.mark.usefixtures("_compiling_quickly", "_accelerator")

JOB = QUADRATIC, ADASGD, SIGNS
X = np.random.default_rng(0).normal(size=(512, 32)).astype(np.float32)
Y = X @ np.random.default_rng(1).normal(size=32).astype(np.float32)


@pytest.fixture
def _accelerator():
    if jax.default_backend() == "cpu":
        with as_an_accelerator():
            yield
    else:
        yield


@pytest.fixture
def tiles(monkeypatch):
    """The runs of each tile that starts."""
    seen, start = [], _executable.Executable.start

    def noted(executable, *args):
        seen.append(executable.tiling.runs)
        return start(executable, *args)

    monkeypatch.setattr(_executable.Executable, "start", noted)
    return seen


def test_whole_blocks_and_the_rest_take_each_step_once_and_in_order():
    def step(state, optimizer, batch, key):
        word = jax.random.key_data(key)[1]
        return 31 * state + word + batch.sum(dtype=jnp.uint32), jnp.float32(word % 7)

    rows = np.arange(50, dtype=np.uint32)
    loop = oa.Loop(lambda *_: jnp.uint32(0), step, rows, has_aux=True)
    horizons = [1, 33, 64, 170]
    metrics = {"state": lambda state: state % 10**6, "loss": "loss"}
    size = {"runs": 3, "steps": 170, "record_at": horizons, "metrics": metrics}
    results = oa.simulate(loop, None, oa.oracles.minibatch(2), **size)
    state, states, logs = 0, [], []
    for t in range(1, 171):
        word = int(jax.random.key_data(plain.train_key(0, 2, t))[1])
        batch = plain.rows_at("minibatch", 2, 50, 0, 2, t)
        state = (31 * state + word + int(batch.sum())) % 2**32
        states.append(state % 10**6)
        logs.append(word % 7)
    assert results["state"][2].tolist() == [states[t - 1] for t in horizons]
    means = plain.window_means(logs, horizons)
    np.testing.assert_allclose(results["loss"][2], means, rtol=1e-6)


@pytest.mark.parametrize("verb", ["simulate", "rare_tail"])
def test_only_the_steps_before_a_horizon_take_a_loop_of_unknown_length(
    verb, monkeypatch
):
    lengths, advance, call = set(), _tile.Tile.advance, _executable.Executable._call
    spans = []

    def inspected(tile, *args):
        equations = _jaxpr.walk(_jaxpr.trace(lambda *a: advance(tile, *a), *args))
        lengths.update(each.params.get("length") for each in equations)
        return advance(tile, *args)

    def noted(executable, name, *args):
        if name == "advance":
            spans.append(args[2].tolist())
        return call(executable, name, *args)

    monkeypatch.setattr(_tile.Tile, "advance", inspected)
    monkeypatch.setattr(_executable.Executable, "_call", noted)
    job = *JOB, lambda w: w[0] + 0.25  # No other test has compiled this.
    if verb == "simulate":
        oa.simulate(*job[:3], metrics=job[3], runs=4, steps=300, record_at=300)
    else:
        effort = {"population_size": 32, "populations": 8, "plain_runs": 256}
        oa.rare_tail(*job, steps=300, delta=0.5, **effort)
    assert 32 in lengths
    assert {stop for done, stop in spans if (stop - done) % 32} == {300}


def exact_fit(precision=None):
    def loss(w, batch):
        return jnp.mean((jnp.dot(batch[0], w, precision=precision) - batch[1]) ** 2)

    problem = oa.Problem.from_data(loss, lambda k: jax.random.normal(k, (32,)), (X, Y))
    return problem, optax.sgd(0.3), oa.oracles.exact()


@pytest.fixture
def _rounding_as_a_gpu(monkeypatch):
    """A product of two matrices keeps 10 bits of each, unless it asks for all."""

    def rounded(equation, values):
        if equation.primitive.name == "dot_general":
            are_matrices = all(jnp.ndim(x) > 1 for x in values)
            chosen = equation.params["precision"] or ()
            if are_matrices and jax.lax.Precision.HIGHEST not in chosen:
                values = [jax.lax.reduce_precision(x, 8, 10) for x in values]
        return _jaxpr.bind(equation, values, rounded)

    def on_a_gpu(method):
        def call(tile, *args):
            traced = _jaxpr.trace(lambda *a: method(tile, *a), *args)
            leaves = _jaxpr.call_graph(traced, jax.tree.leaves(args), rounded)
            return traced.structure.unflatten(leaves)

        return call

    if jax.default_backend() == "cpu":
        for name in ("advance", "measure"):
            monkeypatch.setattr(_tile.Tile, name, on_a_gpu(getattr(_tile.Tile, name)))


@pytest.mark.usefixtures("_rounding_as_a_gpu")
def test_batching_keeps_the_precision_of_one_run_unless_the_user_chose_one():
    def worst(job):
        results = oa.simulate(*job, runs=64, steps=200, metrics="final_loss")
        return results["final_loss"][:, -1].max()

    with jax.default_matmul_precision(None):
        assert worst(exact_fit()) < 1e-11
        if jax.default_backend() == "cpu":  # Some GPUs round no product.
            assert worst(exact_fit(jax.lax.Precision.DEFAULT)) > 1e-8


@pytest.mark.usefixtures("_rounding_as_a_gpu")
def test_an_audit_does_not_blame_the_step_for_rounded_products():
    def loss(w, batch):
        return jnp.mean((jnp.tanh(batch[0] @ w).sum(1) - batch[1]) ** 2)

    def init(key):
        return jax.random.normal(key, (32, 8)) / 6

    job = oa.Problem.from_data(loss, init, (X, Y)), optax.sgd(0.01), oa.oracles.exact()
    with jax.default_matmul_precision(None):
        assert oa.audit(*job, steps=2, runs=4, metrics="final_loss").agrees


def edit_settings(path, **changes):
    with path.open("rb") as file:
        content = files.parse(file, path)
    files.write(path, content._replace(settings={**content.settings, **changes}))


def test_a_tile_is_sized_for_the_runs_that_are_missing(tiles, tmp_path):
    size = {"steps": 1, "metrics": "final_loss", "checkpoint": tmp_path / "job"}
    oa.simulate(*JOB, runs=100_000, **size)
    more = oa.simulate(*JOB, runs=100_100, **size)
    assert tiles == [100_000, 112]
    del size["checkpoint"]
    last = oa.simulate(*JOB, runs=100, first_run=100_000, **size)
    np.testing.assert_array_equal(more["final_loss"][-100:], last["final_loss"])
    tiles.clear()
    edit_settings(tmp_path / "job", digest="other", versions={"jax": "0.1"})
    oa.simulate(*JOB, runs=100_100, **size, checkpoint=tmp_path / "job")
    assert 1024 <= sum(tiles) <= 1040


def test_a_stopped_extension_goes_on_in_its_own_tile(tiles, tmp_path):
    def stop(share):
        if 100 / 120 < share < 1:
            raise KeyboardInterrupt

    size = {"steps": 20_000, "metrics": "mean_sq_grad_norm", "record_at": 20_000}
    path = tmp_path / "job"
    oa.simulate(*JOB, runs=100, **size, checkpoint=path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_executable, "CALL_SECONDS", 0)
        patch.setattr("optax_adasgd._engine._workers.CALL_SECONDS", 0.001)
        with pytest.raises(KeyboardInterrupt):
            oa.simulate(*JOB, runs=120, **size, checkpoint=path, progress=stop)
    resumed = oa.simulate(*JOB, runs=120, **size, checkpoint=path)
    assert tiles == [112, 32]
    unbroken = oa.simulate(*JOB, runs=20, first_run=100, **size)
    assert_same_results(unbroken, resumed, rtol=0, runs=slice(100, None))


def test_runs_of_another_kind_of_device_are_not_mixed_in(tmp_path):
    path = tmp_path / "job"
    first = oa.simulate(*JOB, runs=5, steps=3, checkpoint=path)
    assert first.settings["device_kind"] == jax.devices()[0].device_kind
    edit_settings(path, device_kind="Tesla V100")
    assert oa.simulate(*JOB, runs=6, steps=3, checkpoint=path).runs == 6

    with path.open("rb") as file:
        content = files.parse(file, path)
    rounded = {name: 1.001 * values for name, values in content.values.items()}
    files.write(path, content._replace(values=rounded))
    edit_settings(path, device_kind="Tesla V100")
    with pytest.raises(ValueError, match=r"come out differently.*on Tesla V100"):
        oa.simulate(*JOB, runs=9, steps=3, checkpoint=path)


def test_devices_of_several_kinds_are_refused(monkeypatch):
    devices = [types.SimpleNamespace(device_kind=kind) for kind in ("T4", "A100")]
    monkeypatch.setattr(_devices, "local_devices", lambda: devices)
    with pytest.raises(ValueError, match=r"several kinds \(A100, T4\)"):
        oa.simulate(*JOB, runs=2, steps=1)


def test_states_that_the_host_cannot_hold_are_not_saved(monkeypatch, tmp_path):
    def stop(share):
        raise KeyboardInterrupt

    problem = oa.problems.quadratic(np.ones(2**14), np.ones(2**14))
    job = {"runs": 64, "steps": 10**6, "metrics": "final_loss", "progress": stop}
    monkeypatch.setattr(_devices, "memory", lambda: 2**22)
    with pytest.warns(UserWarning, match="host's"), pytest.raises(KeyboardInterrupt):
        oa.simulate(problem, ADASGD, SIGNS, **job, checkpoint=tmp_path / "job")
    assert not list(tmp_path.iterdir())


@pytest.mark.cpu_only
def test_the_command_fails_without_an_accelerator(capsys):
    with mock.patch.object(_devices, "traits_of", return_value=_devices.CPU):
        assert main(["device"]) == 2
    assert "found no accelerator" in capsys.readouterr().err


@pytest.mark.cpu_only
def test_the_command_explains_a_platform_that_cannot_start(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    with start_python("-m", "optax_adasgd", "device") as process:
        _, error = process.communicate(timeout=120)
    assert process.returncode == 2
    assert "Unset JAX_PLATFORMS" in error
    assert "Traceback" not in error

"""The compiler's count decides what runs at once."""

import json
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import optax_adasgd as oa
from optax_adasgd import _engine
from optax_adasgd._engine import _devices, _executable, _fit, _memory, _sizing
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._jaxpr import trace
from optax_adasgd.cli import _device, main
from optax_adasgd.results import files
from tests.helpers import (
    ADASGD,
    QUADRATIC,
    SIGNS,
    as_an_accelerator,
    assert_same_results,
    compilations,
)
from tests.processes import finish, start_python

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

JOB = QUADRATIC, ADASGD, SIGNS
ROWS = np.random.default_rng(0).normal(size=(512, 8)).astype(np.float32)
OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GiB."


def deep(wrap, depth=12):
    def loss(layers, x):
        for w in layers:
            x = wrap(lambda x, w: x + jnp.sin(jnp.tanh(x @ w) @ w.T))(x, w)
        return jnp.mean(x**2)

    return loss, lambda key: list(jax.random.normal(key, (depth, 8, 32)) / 8)


def deep_job(wrap=lambda block: block, depth=12):
    problem = oa.Problem.from_data(*deep(wrap, depth), ROWS)
    return problem, optax.sgd(0.01), oa.oracles.minibatch(256)


@pytest.mark.parametrize("first", [1, 64, 2**20])
@pytest.mark.parametrize("per_run", [1e3, 3e5, 7e7])
@pytest.mark.parametrize("to_measure", [1, 1e8])
def test_steps_fill_a_device_whatever_the_guess_and_the_measuring(
    first, per_run, to_measure
):
    memory, shared, tried = 1e9, 10**7, []

    def needs_of(tiling):
        tried.append(tiling)
        sizes = shared + per_run * tiling.runs, shared + to_measure * tiling.measured
        return _memory.Needs(*(x if x < memory else math.inf for x in sizes))

    found, most = Tiling(first, 2, 0), 2**27
    while not tried or found != tried[-1]:
        found, most = _memory.corrected(found, needs_of(found), memory, shared, most)
    assert len(tried) == len(set(tried))
    assert 0.25 * memory <= needs_of(found).steps <= 0.8 * memory
    assert needs_of(found).measuring <= 0.8 * memory


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, -1])
def test_measuring_in_parts_changes_nothing(axis, monkeypatch):
    wanted = oa.simulate(*JOB, runs=50, steps=10)
    monkeypatch.setattr(_sizing, "choose", lambda *_: Tiling(16, 2, axis, part=5))
    assert_same_results(oa.simulate(*JOB, runs=50, steps=10), wanted)


@pytest.mark.slow
def test_a_dry_run_compiles_what_simulate_runs_and_runs_nothing():
    job, size = deep_job(depth=2), {"runs": 40, "steps": 3, "metrics": "final_loss"}
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(_executable.Executable, "_call")
        found = oa.dry_run(*job, **size)
    with compilations() as seen:
        oa.simulate(*job, **size)
    assert not seen
    assert found.bytes > found.runs_at_once * 256 * 32 * 4
    assert f"steps {found.runs_at_once * found.calls_at_once} " in " ".join(
        str(found).split()
    )


@pytest.mark.slow
def test_less_memory_means_a_smaller_tile_and_then_a_refusal(monkeypatch):
    job, size = deep_job(depth=2), {"runs": 40, "steps": 3, "metrics": "final_loss"}
    roomy, wanted = oa.dry_run(*job, **size), oa.simulate(*job, **size)
    tight = oa.dry_run(*job, **size, memory=roomy.bytes // roomy.calls_at_once)
    assert tight.runs_at_once < roomy.runs_at_once
    assert tight.bytes <= 0.8 * tight.memory
    with pytest.raises(ValueError, match=r"One run needs 0\.000\d+ GB.* 1e-05 GB"):
        oa.dry_run(*job, **size, memory=10_000)
    monkeypatch.setattr(_devices, "memory", lambda: tight.memory / 2)
    assert_same_results(oa.simulate(*job, **size), wanted)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"device": "gpu"}, "must be a JAX device"), ({"memory": 0}, "memory must")],
)
def test_a_dry_run_names_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        oa.dry_run(*JOB, runs=1, steps=1, **options)


@pytest.fixture
def scarce(monkeypatch):
    """Tiles of more than `most` runs fail, once `calls` calls have been made."""
    advance, limits = _executable.Executable.advance, {"most": 8, "calls": 3}

    def failing(executable, *args):
        limits["calls"] -= 1
        if limits["calls"] < 0 and executable.tiling.runs > limits["most"]:
            raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)
        return advance(executable, *args)

    monkeypatch.setattr(_sizing, "choose", lambda *_: Tiling(32, 2, -1))
    monkeypatch.setattr(_executable.Executable, "advance", failing)
    return limits


@pytest.mark.slow
def test_when_memory_runs_out_the_tile_is_halved_and_the_job_goes_on(scarce, tmp_path):
    size, shares = {"runs": 300, "steps": 1}, []
    got = oa.simulate(*JOB, **size, checkpoint=tmp_path / "job", progress=shares.append)
    assert (scarce["calls"] < -20, shares == sorted(shares)) == (True, True)
    scarce["most"] = math.inf
    assert_same_results(got, oa.simulate(*JOB, **size))
    assert_same_results(oa.Results.load(tmp_path / "job"), got, rtol=0)
    scarce["most"] = 0
    with pytest.raises(ValueError, match=r"ran out with one run at a time.*9 GiB"):
        oa.simulate(*JOB, **size)


@pytest.mark.slow
def test_so_does_a_rare_tail(scarce):
    job = (
        oa.problems.quadratic([1.0], [0.0]),
        optax.sgd(1.0),
        oa.oracles.gaussian(2**0.5),
    )
    effort = {"population_size": 32, "plain_runs": 2000}
    tail = oa.rare_tail(*job, lambda w: w[0], steps=1, delta=0.1, **effort)
    _, lower, upper = tail.quantile(0.1, 1 - 1e-6)
    assert lower < 1.2816 < upper


@pytest.mark.slow
def test_remat_saves_the_memory_that_it_saves_in_plain_jax(monkeypatch):
    """Over a scan: a CPU's compiler undoes it for layers that are written out."""
    monkeypatch.setattr(_sizing, "choose", lambda *_: Tiling(16, 2, 0))

    def init(key):
        return jax.random.normal(key, (24, 8, 32)) / 8

    def loss(layers, x, wrap=jax.checkpoint):
        block = wrap(lambda x, w: (x + jnp.sin(jnp.tanh(x @ w) @ w.T), None))
        return jnp.mean(jax.lax.scan(block, x, layers)[0] ** 2)

    def plain(wrap):
        def step(layers, rows):
            gradient = jax.grad(loss)(layers, jnp.asarray(ROWS)[rows], wrap)
            return layers - 0.01 * gradient, None

        many = jax.vmap(lambda key, rows: jax.lax.scan(step, init(key), rows)[0])
        keys = jax.random.split(jax.random.key(0), 16)
        lowered = jax.jit(many).lower(keys, np.zeros((16, 2, 256), np.int32))
        return _memory.of_program(lowered.compile())

    job = oa.Problem.from_data(loss, init, ROWS), *deep_job(depth=1)[1:]
    found = oa.dry_run(*job, runs=16, steps=3, metrics="final_loss")
    assert found.step_bytes <= 1.25 * plain(jax.checkpoint) < plain(lambda f: f) / 2


def test_each_remat_keeps_the_barrier_that_an_accelerator_needs():
    loss, init = deep(jax.checkpoint, 3)
    graph = trace(jax.grad(loss), init(jax.random.key(0)), ROWS)
    names = [equation.primitive.name for equation in graph.equations]
    assert names.count("optimization_barrier") == 3


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, -1])
def test_remat_changes_no_number(axis, monkeypatch):
    monkeypatch.setattr(_sizing, "choose", lambda *_: Tiling(4, 2, axis))
    size = {"runs": 4, "steps": 3, "metrics": ["final_loss", "mean_sq_grad_norm"]}
    got = oa.simulate(*deep_job(jax.checkpoint, 2), **size)
    assert_same_results(got, oa.simulate(*deep_job(depth=2), **size))


@pytest.mark.slow
def test_a_gradient_on_all_rows_stays_in_chunks_under_remat():
    problem = oa.Problem.from_data(*deep(jax.checkpoint, 2), np.tile(ROWS, (400, 1)))
    job = problem, ADASGD, oa.oracles.minibatch(4)
    found = oa.dry_run(*job, runs=1, steps=1, metrics="mean_sq_grad_norm")
    assert found.bytes < 400 * 512 * 32 * 4


@pytest.mark.cpu_only
def test_a_checkpoint_does_not_mix_platforms(tmp_path):
    path = tmp_path / "job.npz"
    first = oa.simulate(*JOB, runs=5, steps=3, checkpoint=path)
    assert first.settings["platform"] == "cpu"
    with path.open("rb") as file:
        content = files.parse(file, path)
    files.write(
        path, content._replace(settings={**content.settings, "platform": "tpu"})
    )
    with pytest.raises(ValueError, match=r"made on a TPU.* this CPU"):
        oa.simulate(*JOB, runs=9, steps=3, checkpoint=path)
    assert "platform tpu" in " ".join(str(oa.Results.load(path)).split())


@pytest.mark.slow
@as_an_accelerator()
def test_the_command_checks_a_device_and_can_say_no(capsys, monkeypatch):
    line = ["device", "--runs", "8", "--steps", "3"]
    assert main([*line, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["holds"], len(found["differences"])) == (True, 4)
    assert list(found["seconds"]) == ["engine", "plain_jax"]
    with monkeypatch.context() as patch:
        patch.setattr(_device, "_exact_fit_loss", lambda: 1e-6)
        assert main(line) == 1

    def skewed(problem, oracle, **size):
        return np.full(size["runs"], 1.0 if size["runs"] == 8 else 1.01)

    monkeypatch.setattr(_device, "_losses", skewed)
    assert main(line) == 1
    assert "DOES NOT AGREE" in capsys.readouterr().out


def test_a_sweep_whose_metric_calls_the_optimizer_is_measured_in_parts(monkeypatch):
    def ahead(state, batch):
        return state.apply_gradients(grads=state.params).params["w"]

    def init(key, optimizer):
        params = {"w": jax.random.normal(key)}
        return TrainState.create(apply_fn=None, params=params, tx=optimizer)

    loop = oa.Loop(init, lambda state, *_: state, loss=ahead)
    job = loop, optax.sgd, oa.oracles.exact(), {"learning_rate": [0.1, 0.2, 0.3]}
    size = {"runs": 5, "steps": 400, "record_at": 400}
    whole, choose = oa.sweep(*job, **size), _sizing.choose
    monkeypatch.setattr(_sizing, "choose", lambda *a: choose(*a)._replace(part=3))
    for in_parts, wanted in zip(oa.sweep(*job, **size), whole, strict=True):
        assert_same_results(in_parts, wanted, rtol=1e-6)


WITH_A_BUFFER = """
import pathlib, jax, jax.numpy as jnp, optax_adasgd as oa

def step(state, optimizer, batch, key):
    return state.at[jax.random.randint(key, (), 0, len(state))].set(state[0] + 1)

def job(size):
    init = lambda key, _: jnp.full(size, jax.random.normal(key))
    return oa.Loop(init, step, loss=lambda s, _: s[0]), None, oa.oracles.exact()

def peak():
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])

oa.simulate(*job(8), runs=4, steps=5)
found = oa.dry_run(*job(2**26), runs=4, steps=5)
before = peak()
oa.simulate(*job(2**26), runs=4, steps=5)
print((peak() - before) / found.bytes)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's peak memory.")
@pytest.mark.cpu_only
def test_a_dry_run_gives_the_peak_of_all_cores_together():
    assert 0.8 < float(finish(start_python("-c", WITH_A_BUFFER))) < 1.2


@pytest.mark.parametrize(
    ("runs", "most", "tile"), [(5, 64, 5), (5, 2, 1), (3, 2, 3), (13, 8, 7), (9, 4, 3)]
)
def test_a_few_runs_get_tiles_with_little_padding(runs, most, tile):
    assert _sizing._least_padded(runs, most) == tile


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("runs", "cores", "threads"), [(5, 2, 5), (10, 8, 10), (6, 2, 2), (3, 4, 3)]
)
def test_runs_that_would_leave_cores_idle_all_start_at_once(
    runs, cores, threads, monkeypatch
):
    def loss(w, x):
        return jnp.mean(jnp.tanh(x @ w[0]) @ w[1] ** 2)

    def init(key):
        return [jax.random.normal(key, shape) for shape in ((8, 64), (64, 64))]

    def fit(*args, **options):
        executables = _fit.fit(*args, **options)
        started.append(len(executables))
        return executables

    job = oa.Problem.from_data(loss, init, ROWS), ADASGD, oa.oracles.minibatch(128)
    size = {"runs": runs, "steps": 3, "metrics": "final_loss"}
    started = []
    monkeypatch.setattr(_engine, "fit", fit)
    monkeypatch.setattr(_devices, "cores", lambda: cores)
    got = oa.simulate(*job, **size)
    monkeypatch.setattr(_devices, "cores", lambda: 1)
    assert_same_results(got, oa.simulate(*job, **size), rtol=1e-4)
    assert started == [threads, 1]

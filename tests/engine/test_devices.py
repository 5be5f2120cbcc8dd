import socket

import jax
import numpy as np
import pytest

import optax_adasgd as oa
from optax_adasgd import _engine
from optax_adasgd._engine import _devices, _sizing
from optax_adasgd._engine._sizing import footprint_of
from optax_adasgd._engine._tile import Tile
from optax_adasgd._engine.runs import maker, resolve_metrics
from tests.engine.on_devices import JOBS, a_tail, last_of_a_sweep, run
from tests.helpers import ADASGD, SIGNS, assert_same_results
from tests.processes import finish, start_python

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

SCRIPT = "-m", "tests.engine.on_devices"


@pytest.fixture(scope="module")
def wanted():
    return {name: run(name) for name in JOBS}


def assert_holds(folder, wanted):
    assert_same_results(oa.Results.load(folder / "sweep.npz"), last_of_a_sweep())
    for name, results in wanted.items():
        stored = oa.Results.load(folder / f"{name}.npz")
        assert_same_results(stored, results, rtol=0)
        assert stored.settings["digest"] == results.settings["digest"]


@pytest.mark.slow
@pytest.mark.parametrize("devices", [2, 3])
@pytest.mark.cpu_only
def test_several_devices_give_the_numbers_of_one(devices, wanted, tmp_path):
    finish(start_python(*SCRIPT, tmp_path, devices=devices))
    assert_holds(tmp_path, wanted)
    assert_same_results(oa.Results.load(tmp_path / "tpu.npz"), wanted["signs"])


@pytest.mark.slow
@pytest.mark.cpu_only
def test_two_processes_both_get_all_results_and_one_writes(wanted, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # Each has a folder of its own, as on hosts that share no disk.
    folders = [tmp_path / "0", tmp_path / "1"]
    for folder in folders:
        folder.mkdir()
    processes = [start_python(*SCRIPT, f, address, f.name, devices=1) for f in folders]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    assert_holds(folders[0], wanted)
    assert_same_results(oa.Results.load(folders[0] / "job.npz"), wanted["signs"])
    a_tail().save(tmp_path / "tail.npz")
    np.testing.assert_equal(
        *(dict(np.load(f / "tail.npz")) for f in (tmp_path, folders[0]))
    )
    np.testing.assert_array_equal(*(np.load(folder / "mine.npy") for folder in folders))
    assert [path.name for path in folders[1].iterdir()] == ["mine.npy"]


def traced_with(problem, oracle):
    metrics = resolve_metrics(None, problem)
    return _engine.trace_run(maker(problem, oracle, metrics), ADASGD)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "oracle", [SIGNS, oa.oracles.sphere(1.0), oa.oracles.minibatch(2)], ids=str
)
def test_the_accelerator_tiling_lowers(platform, oracle):
    problem = oa.problems.logistic(np.eye(3), [0, 1, 1], l2=1.0)
    traced = traced_with(problem, oracle)
    shared = traced.inputs_on(jax.devices()[0], 0, traced.scalars)
    target = _devices.Target([], _devices.ACCELERATOR._replace(memory=16 * 2**30))
    tiling = _sizing.choose(footprint_of(traced, target.traits), 10**6, target)
    assert (tiling.runs, tiling.axis) == (10**6, 0)
    tile = Tile(traced, tiling, _engine.varying_leaves(traced), loops_wait=True)

    def whole(runs, span):
        return tile.measure(
            shared, span[1], tile.advance(shared, runs, span, tile.start(shared, runs))
        )

    shapes = (
        jax.ShapeDtypeStruct((tiling.runs,), np.uint32),
        jax.ShapeDtypeStruct((2,), np.int32),
    )
    exported = jax.export.export(jax.jit(whole), platforms=[platform])(*shapes)
    assert (exported.platforms, exported.out_avals[0].shape) == (
        (platform,),
        (10**6, 6),
    )


@pytest.mark.parametrize("traits", [_devices.CPU, _devices.ACCELERATOR])
def test_tiles_shrink_for_large_models(traits):
    target = _devices.Target([], traits._replace(memory=2**30))
    sizes = []
    for dimension in (16, 4096, 2**21):
        problem = oa.Problem(lambda w: w @ w, np.zeros(dimension), minimum=0)
        footprint = footprint_of(traced_with(problem, SIGNS), traits)
        sizes.append(_sizing.choose(footprint, 10**6, target).runs)
        assert sizes[-1] * footprint.carry < 2**29
    assert sizes[0] > sizes[1] > sizes[2]

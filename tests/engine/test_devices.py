import socket

import jax
import numpy as np
import pytest

import optax_adasgd as oa
from optax_adasgd.engine.host import _tiling
from optax_adasgd.engine.traced import _metrics, _tile, _trajectory
from tests.helpers import (
    ADASGD,
    QUADRATIC,
    SIGNS,
    assert_same_results,
    finish,
    start_python,
)

# A prime, so that the runs divide evenly among nothing.
RUNS = 10_007
ON_DEVICES = """
import sys
from tests.helpers import *
from optax_adasgd.engine.host import _tiling
assert jax.device_count() == 3
results = oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=10_007, steps=30)
results.save(sys.argv[1] + "/cpu.npz")
choose = _tiling.choose
_tiling.choose = lambda size, runs, *_: choose(size, runs, "tpu")
with jax.set_mesh(jax.make_mesh((3,), ("data",))):
    results = oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=10_007, steps=30)
results.save(sys.argv[1] + "/tpu.npz")
"""
ON_HOSTS = """
import os, sys, jax, pytest
address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)
from tests.helpers import *
os.chdir(folder)  # Each has a folder of its own, as on hosts that share no disk.
job = QUADRATIC, ADASGD, SIGNS
oa.simulate(*job, runs=1, steps=30, checkpoint="job.npz")
results = oa.simulate(*job, runs=10_007, steps=30, checkpoint="job.npz")
results.save("saved.npz")
np.save("mine.npy", results["final_loss"])
with pytest.raises(ValueError, match="the same call"):
    oa.simulate(*job, runs=4, steps=30, seed=rank)
with pytest.raises(ValueError, match="Cannot write"):
    oa.simulate(*job, runs=4, steps=30, checkpoint="missing/job.npz")
"""


@pytest.fixture(scope="module")
def wanted():
    return oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=RUNS, steps=30)


def test_three_devices_give_the_numbers_of_one(wanted, tmp_path):
    finish(start_python("-c", ON_DEVICES, tmp_path, devices=3))
    for tiling in ("cpu", "tpu"):
        assert_same_results(oa.Results.load(tmp_path / f"{tiling}.npz"), wanted)


def test_two_processes_both_get_all_results_and_one_writes(wanted, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    folders = [tmp_path / "0", tmp_path / "1"]
    for folder in folders:
        folder.mkdir()
    processes = [start_python("-c", ON_HOSTS, address, f.name, f) for f in folders]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    for name in ("saved.npz", "job.npz"):
        assert_same_results(oa.Results.load(folders[0] / name), wanted)
    np.testing.assert_array_equal(*(np.load(folder / "mine.npy") for folder in folders))
    assert [path.name for path in folders[1].iterdir()] == ["mine.npy"]


def outlined(problem, oracle):
    trajectory = _trajectory.Trajectory(
        problem, ADASGD, oracle, _metrics.resolve_metrics(None, problem)
    )
    shared = _trajectory.Shared(_trajectory.seed_words(0), {})
    return trajectory, shared, _tile.outline(trajectory, shared)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "oracle", [SIGNS, oa.oracles.sphere(1.0), oa.oracles.minibatch(2)], ids=str
)
def test_the_accelerator_tiling_lowers(platform, oracle):
    problem = oa.problems.logistic(np.eye(3), [0, 1, 1], l2=1.0)
    trajectory, shared, outline = outlined(problem, oracle)
    tiling = _tiling.choose(outline.footprint, 10**6, platform, 16 * 2**30)
    assert (tiling.runs, tiling.axis) == (10**6, 0)
    tile = _tile.Tile(trajectory, outline, tiling)

    def whole(runs, span):
        return tile.measure(
            span[1], tile.advance(shared, runs, span, tile.start(shared, runs))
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


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_tiles_shrink_for_large_models(platform):
    sizes = []
    for dimension in (16, 4096, 2**21):
        problem = oa.Problem(lambda w: w @ w, np.zeros(dimension), minimum=0)
        footprint = outlined(problem, SIGNS)[2].footprint
        sizes.append(_tiling.choose(footprint, 10**6, platform, 2**30).runs)
        assert sizes[-1] * footprint.carry < 2**29
    assert sizes[0] > sizes[1] > sizes[2]

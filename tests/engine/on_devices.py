"""Runs each kind of job on the devices or processes that a test has started it with."""

import os
import sys
import threading
from pathlib import Path
from unittest import mock

import jax

if __name__ == "__main__" and len(sys.argv) > 2:
    # Before the jobs are made, since that starts the backend.
    jax.distributed.initialize(
        sys.argv[2],
        2,
        int(sys.argv[3]),
        coordinator_bind_address=sys.argv[2],
        cluster_detection_method="deactivate",
    )

import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd._engine import (
    Executable,
    Traced,
    _devices,
    _job,
    _sizing,
    distributed,
)
from optax_adasgd._engine.tails import Search
from tests import loops, released
from tests.checkpoints.test_more_steps import assert_same_models
from tests.engine import test_sharing as sharing
from tests.helpers import (
    ADASGD,
    QUADRATIC,
    SIGNS,
    as_an_accelerator,
    assert_same_results,
    compiling_quickly,
    regression_data,
)
from tests.models import Nnx
from tests.montecarlo import test_shared_draws as shared_draws

JOBS = {
    **released.JOBS,
    "epochs": (released.SQUARES, ADASGD, oa.oracles.epochs(4)),
    "nnx": (Nnx(rate=0.5).problem, optax.noisy_sgd(0.1, key=0), oa.oracles.epochs(16)),
    "loop": (loops.LOOPS["nnx"], optax.adam(0.05), oa.oracles.minibatch(8)),
    "frozen": sharing.JOB,
}


def run(name, **options):
    """A prime number of runs, in tiles of 16 whatever the machine."""
    choose = _sizing.choose
    options = {"runs": 67, "steps": 10, "metrics": "final_loss", **options}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_sizing, "choose", lambda size, _, *more: choose(size, 16, *more))
        return oa.simulate(*JOBS[name], **options)


def last_of_a_sweep():
    """Its points share tiles."""
    grid = {"learning_rate": np.linspace(0.1, 1, 25)}
    size = {"runs": 3, "steps": 40, "metrics": "final_loss"}
    return oa.sweep(QUADRATIC, oa.adasgd, SIGNS, grid, **size)[-1]


def check_a_sweep_that_shares_draws():
    """Processes divide its runs in the middle of a tile."""
    for point, results in enumerate(shared_draws.sweep()):
        wanted = shared_draws.plain_loop(shared_draws.RATES[point], point % 3)
        np.testing.assert_allclose(results["final_loss"][point % 3], wanted, 1e-4)


def a_tail():
    """Its populations do not divide evenly."""
    effort = {"populations": 9, "population_size": 32, "plain_runs": 1000, "moves": 2}
    return oa.rare_tail(*JOBS["epochs"], "final_loss", steps=5, delta=0.01, **effort)


def check_an_ensemble():
    """A bias and a key of each last state are those that `simulate` sees."""

    def measured(state):
        word = jax.random.key_data(state[0].drop.rngs.key[...])[..., 0] % 1000
        return word + state[0].last.bias[..., 0]

    got = measured(oa.ensemble(*JOBS["loop"], runs=19, steps=3))
    wanted = oa.simulate(*JOBS["loop"], runs=19, steps=3, metrics=measured)["measured"]
    np.testing.assert_allclose(got, wanted[:, -1], atol=1e-3)
    # With one run, a process may make none.
    with mock.patch.object(_job, "_MOST_BYTES_TO_COPY", 0):
        state = oa.ensemble(*sharing.JOB, runs=1, steps=3)
    np.testing.assert_array_equal(state["frozen"], [sharing.FROZEN])


def check_more_steps():
    """In two processes, only the first has the files."""
    for name in ("loop", "frozen"):
        options = {"keep_models": True, "checkpoint": f"longer {name}"}
        run(name, runs=40, steps=4, **options)
        with mock.patch.object(Executable, "start", side_effect=AssertionError):
            run(name, runs=40, steps=7, **options)
        found, wanted = run(name, **options), run(name, keep_models=True)
        assert_same_results(found, wanted, rtol=0)
        assert_same_models(found.models, wanted.models)


def check_compiling_side_by_side():
    """No compilation may end before one has begun for each device."""
    compile_, count = jax.stages.Lowered.compile, 3 * jax.device_count()
    all_begun = threading.Barrier(count, timeout=120)

    def waiting(*args):
        all_begun.wait()
        return compile_(*args)

    with mock.patch.object(jax.stages.Lowered, "compile", waiting):
        run("signs", metrics=lambda w: w[0])


def check_failing_together(rank):
    """Process 1 fails in its trace, and then amid a job that would take days."""

    def broken(w):
        return w[0] * (1 / (1 - rank))

    with pytest.raises((ValueError, ZeroDivisionError)[rank], match="by zero"):
        run("signs", metrics=broken)

    def stop_after(least):
        def progress(share):
            if rank == 1 and share > least:
                raise OSError("the disk is full")

        return progress

    failure = (ValueError, OSError)[rank]
    with pytest.raises(failure, match="the disk is full"):
        run("signs", steps=10**9, progress=stop_after(0))
    with pytest.raises(failure, match="the disk is full"):
        oa.rare_tail(
            *JOBS["signs"],
            "max_gap",
            steps=5,
            delta=1e-9,
            moves=10**9,
            progress=stop_after(0),
        )
    with pytest.raises(failure, match="the disk is full"):
        run("signs", runs=20_000, checkpoint="cut.npz", progress=stop_after(0.1))
    if rank == 0:
        assert 0 < oa.Results.load("cut.npz").runs < 20_000
        Path("cut.npz").unlink()


def check_that_large_contents_travel_in_pieces(rank):
    contents = [np.arange(300, dtype=np.float64), np.arange(1001, dtype=np.int8)]
    gather = distributed.multihost_utils.process_allgather
    with (
        mock.patch.object(distributed, "_PIECE_BYTES", 512),
        mock.patch.object(
            distributed.multihost_utils, "process_allgather", wraps=gather
        ) as sent,
    ):
        np.testing.assert_equal(distributed.joined(contents[rank]), contents)
        kept = distributed.joined(contents[rank], for_leader=True)
        np.testing.assert_equal(kept, [] if rank else contents)
        np.testing.assert_equal(
            distributed.from_leader(lambda: contents[0]), contents[0]
        )
    # The largest is the message in which a process says how it stands.
    assert max(call.args[0].nbytes for call in sent.call_args_list) == 2048


def on_devices():
    used, inputs_on = set(), Traced.inputs_on
    Traced.inputs_on = lambda *args: used.add(args[1]) or inputs_on(*args)
    for name in JOBS:
        used.clear()
        run(name).save(f"{name}.npz")
        assert used == set(jax.devices())
    last_of_a_sweep().save("sweep.npz")
    check_a_sweep_that_shares_draws()
    check_an_ensemble()
    check_more_steps()
    check_compiling_side_by_side()
    mesh = jax.make_mesh((jax.device_count(),), ("data",))
    with as_an_accelerator(), jax.set_mesh(mesh):
        run("signs").save("tpu.npz")


def in_processes(rank):
    _devices.cores = lambda: 1 + rank
    check_that_large_contents_travel_in_pieces(rank)
    for name in JOBS:
        run(name).save(f"{name}.npz")
    last_of_a_sweep().save("sweep.npz")
    check_a_sweep_that_shares_draws()
    check_an_ensemble()
    check_more_steps()
    with mock.patch.object(
        Search, "advance", autospec=True, side_effect=Search.advance
    ) as climb:
        a_tail().save("tail.npz")
    assert climb.call_count == 4 + rank
    run("signs", runs=1, checkpoint="job.npz")
    np.save("mine.npy", run("signs", checkpoint="job.npz")["final_loss"])

    x, y = regression_data()
    wide = oa.problems.quadratic(np.ones(1 + rank), np.ones(1 + rank))
    for job in (
        (oa.problems.least_squares(x, y + rank * np.eye(len(y))[0]), ADASGD, SIGNS),
        (wide, ADASGD, SIGNS),
        (QUADRATIC, optax.sgd(0.1 + rank), SIGNS),
    ):
        with pytest.raises(ValueError, match="the same call"):
            oa.simulate(*job, runs=4, steps=30)
    with pytest.raises(ValueError, match="the same call"):
        run("signs", seed=rank)
    with pytest.raises(ValueError, match="Cannot write"):
        run("signs", checkpoint="missing/job.npz")

    check_failing_together(rank)
    key = jax.random.key(5)

    def with_a_callback_and_a_key(w):
        jax.debug.callback(lambda: None)
        return w @ jax.random.normal(key, w.shape)

    run("signs", metrics=with_a_callback_and_a_key)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    with compiling_quickly():
        if len(sys.argv) > 2:
            in_processes(int(sys.argv[3]))
        else:
            on_devices()

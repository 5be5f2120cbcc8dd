"""Ordinary training scripts, against a Python loop around each one's jitted step."""

import faulthandler
import functools
import sys

import jax
import numpy as np
import pytest

import optax_adasgd as oa
from experiments.benchmarks import workloads
from tests import plain
from tests.helpers import compiling_as_for_users

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("_compiling_quickly"),
    pytest.mark.parametrize("name", workloads.NAMES),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),  # Other libraries'.
]

HORIZONS, SEED = [1, 2, 7, 12], 5
# Float16 has three digits.
TOLERANCES = {"mixed_precision": 5e-3}


@pytest.fixture(autouse=True)
def _as_in_a_script():
    """Ranks are promoted, and a hang ends the process with a traceback."""
    faulthandler.dump_traceback_later(400, exit=True, file=sys.__stderr__)
    with jax.numpy_rank_promotion("allow"):
        yield
    faulthandler.cancel_dump_traceback_later()


@functools.cache
def by_hand(script, learning_rate, run):
    """Each metric at each horizon."""
    optimizer, logs = script.make_optimizer(learning_rate), {}
    options = {"logs": logs, "seed": SEED, "run": run, "steps": HORIZONS[-1]}
    if hasattr(script, "DATA"):
        options |= {"data": script.DATA, "size": script.BATCH_SIZE}
    final = [
        float(script.evaluate(state, script.DATA))
        for t, state in enumerate(
            plain.of_loop(script, optimizer, "minibatch", **options), 1
        )
        if hasattr(script, "DATA") and t in HORIZONS
    ]
    wanted = {"final_loss": final} if final else {}
    for name, values in logs.items():
        wanted[name] = plain.window_means(values, HORIZONS)
    return wanted


def assert_agrees(name, results, wanted, run):
    assert results.metrics == tuple(wanted)
    assert not results.diverged.any()
    for metric, values in wanted.items():
        assert np.isfinite(values[-1])
        tolerance = TOLERANCES.get(name, 1e-3)
        np.testing.assert_allclose(
            results[metric][run], values, tolerance, 0, err_msg=metric
        )


def test_simulate_gives_what_the_script_gives(name):
    workload, runs = workloads.load(name), 64 if name in ("ppo", "shampoo") else 6
    size = {"runs": runs, "steps": HORIZONS[-1], "record_at": HORIZONS, "seed": SEED}
    with compiling_as_for_users():
        results = oa.simulate(*workload.job(), **size)
    wanted = by_hand(workload.script, workload.script.LEARNING_RATE, 1)
    assert_agrees(name, results, wanted, 1)


def test_a_sweep_gives_what_the_script_gives_at_each_point(name):
    script, loop, oracle = workloads.load(name)
    rates = [script.LEARNING_RATE * factor for factor in (0.3, 2, 1)]
    size = {"runs": 2, "steps": HORIZONS[-1], "record_at": HORIZONS, "seed": SEED}
    swept = oa.sweep(
        loop, script.make_optimizer, oracle, {"learning_rate": rates}, **size
    )
    for index in (0, 2):
        assert_agrees(name, swept[index], by_hand(script, rates[index], 1), 1)


def test_the_audit_raises_no_false_alarm(name):
    report = oa.audit(*workloads.load(name).job(), steps=HORIZONS[-1], runs=6)
    assert (report.agrees, report.reached) == (True, HORIZONS[-1]), str(report)

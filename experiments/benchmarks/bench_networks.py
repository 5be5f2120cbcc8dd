"""Real models: the engine beside plain JAX and a Python loop over seeds."""

import contextlib
import dataclasses
import functools
import multiprocessing
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import networks
import numpy as np
from scipy import stats
from timing import is_quick, peak_bytes, print_row, race

PEERS = ("plain_jax", "python_loop")
# The chance that any comparison of equal distributions fails; there are 12.
FALSE_ALARM = 1e-3


def sized(name, who, quick):
    job = networks.JOBS[name]()
    if quick:
        return dataclasses.replace(job, runs=4, steps=2)
    # The loop makes its runs one after the other, so a few give its rate.
    return (
        dataclasses.replace(job, runs=min(job.runs, 4)) if who == "python_loop" else job
    )


@functools.cache
def contender(name, who, quick):
    job = sized(name, who, quick)
    began = time.perf_counter()
    return getattr(networks, who)(job), time.perf_counter() - began


def timed(name, who, quick, seed):
    """One call in the contender's own process: seconds, losses, peak bytes, set-up."""
    run, setup = contender(name, who, quick)
    began = time.perf_counter()
    losses = run(seed)
    return time.perf_counter() - began, losses, peak_bytes(), setup


def step_flops(job):
    key = jax.random.key(0)
    carry = jax.eval_shape(functools.partial(networks.start, job), key)
    step = jax.jit(functools.partial(networks.step, job))
    return step.lower(carry, key, job.data).cost_analysis()["flops"]


def product_rate(size):
    matrix, multiply = jax.numpy.ones((size, size)), jax.jit(lambda x: x @ x)
    seconds, _, _ = race({"product": lambda _: multiply(matrix).block_until_ready()}, 3)
    return 2 * size**3 / seconds["product"]


def compare(name, quick):
    context, calls = multiprocessing.get_context("spawn"), {}
    with contextlib.ExitStack() as stack:
        pools = {
            who: stack.enter_context(context.Pool(1)) for who in ("engine", *PEERS)
        }
        for seed in range(2 if quick else 4):
            for who, pool in pools.items():
                calls.setdefault(who, []).append(
                    pool.apply(timed, (name, who, quick, seed))
                )
    losses = {who: np.concatenate([c[1] for c in each]) for who, each in calls.items()}
    for peer in PEERS:
        if stats.ks_2samp(losses["engine"], losses[peer]).pvalue < FALSE_ALARM / 12:
            raise SystemExit(f"{peer} and the engine disagree on {name}.")
    seconds = {
        who: statistics.median(c[0] for c in each[1:]) for who, each in calls.items()
    }
    per_run = {who: seconds[who] / len(each[0][1]) for who, each in calls.items()}
    job = sized(name, "engine", quick)
    rate = step_flops(job) * job.steps / per_run["engine"]
    ratios = [per_run[peer] / per_run["engine"] for peer in PEERS]
    print_row(
        name,
        f"{job.runs} x {job.steps}",
        f"{seconds['engine']:.1f}",
        *(f"{ratio:.1f}" for ratio in (*ratios, min(ratios))),
        f"{rate / 1e9:.0f}, {rate / product_rate(64 if quick else 2048):.0%}",
        f"{calls['engine'][0][3]:.1f}",
        " / ".join(f"{each[0][0] - seconds[who]:.1f}" for who, each in calls.items()),
        " / ".join(f"{each[-1][2] / 1e6:.0f}" for each in calls.values()),
    )


def first_call_on_large_data(dtype):
    script, calls = Path(__file__).with_name("large_data.py"), {}
    for who in 3 * ("engine", *PEERS):
        out = subprocess.check_output([sys.executable, script, who, "60000", dtype])
        calls.setdefault(who, []).append(list(map(float, out.split())))
    seconds, peaks = np.median(list(calls.values()), axis=1).T
    ratios = seconds[1:] / seconds[0]
    print_row(
        f"linear, 60,000 x 784 {dtype}, first call",
        "4 x 20",
        f"{seconds[0]:.1f}",
        *(f"{ratio:.2f}" for ratio in (*ratios, min(ratios))),
        "",
        "",
        "",
        " / ".join(f"{peak / 1e6:.0f}" for peak in peaks),
    )


def main(argv=None):
    quick = is_quick(__doc__, argv)
    print_row(
        "job",
        "runs x steps",
        "seconds",
        "times plain JAX",
        "times the loop",
        "times the faster",
        "GFLOP/s, share of a product",
        "making the problem, s",
        "compiling, s",
        "peak MB",
    )
    for name in list(networks.JOBS)[: 1 if quick else None]:
        compare(name, quick)
    for dtype in () if quick else ("float32", "uint8"):
        first_call_on_large_data(dtype)
    print(
        "The last two columns are engine / plain JAX / loop. All distributions agree."
    )


if __name__ == "__main__":
    main()

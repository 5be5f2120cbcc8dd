"""Ordinary training scripts at 5 and 10 seeds, and sweeps, beside jit(vmap(scan))."""

import argparse
import os
import statistics
import time
from unittest import mock

import jax
import numpy as np
import plain_scan
import small_loops
import workloads
from scipy import stats
from timing import print_row

import optax_adasgd as oa
from optax_adasgd._jaxpr import _compile

# The chance that one comparison of equal distributions fails.
FALSE_ALARM = 1e-5
# Plain JAX's steps must take so many seconds, or tracing would be all that is timed.
LEAST_SECONDS = 2
# The steps at 10 seeds. At 5 they are twice as many.
STEPS = {
    "validation": 36_000,
    "meta_learning": 6000,
    "ppo": 1300,
    "language_model": 900,
    "diffusion": 450,
    "adapters": 4000,
    "mixed_precision": 1200,
    "neural_ode": 700,
    "early_stopping": 4000,
    "shampoo": 1800,
    "physics": 2000,
    "lstm": 500,
    "gpt": 300,
    "patches": 500,
}


def simulated(workload, runs, steps):
    def run(seed):
        size = {"runs": runs, "steps": steps, "record_at": steps, "seed": seed}
        results = oa.simulate(*workload.job(), **size)
        return {name: results[name][:, 0] for name in results.metrics}

    return run


def swept(problem, optimizer, oracle, grid, runs, steps, metrics=None):
    def run(seed):
        size = {"runs": runs, "steps": steps, "record_at": steps, "seed": seed}
        found = oa.sweep(problem, optimizer, oracle, grid, **size, metrics=metrics)
        return {"final_loss": np.array([x["final_loss"][:, 0] for x in found])}

    return run


def without_shortcuts(function):
    return mock.patch.dict(os.environ, OPTAX_ADASGD_PLAIN="1")(function)


def race(contenders, repeats):
    """Returns the seconds of each one's first call, and the least of its later ones."""
    seconds, results = {name: [] for name in contenders}, {}
    for seed in range(1 + repeats):
        for name, function in contenders.items():
            began = time.perf_counter()
            results[name] = function(seed)
            seconds[name].append(time.perf_counter() - began)
    metric = next(iter(results["engine"]))
    # Points share their noise, so only a run's mean over them is independent.
    by_run = [np.atleast_2d(results[x][metric]).mean(0) for x in ("engine", "plain")]
    if stats.ttest_ind(*by_run, equal_var=False).pvalue < FALSE_ALARM:
        raise SystemExit("Plain JAX and the engine disagree.")
    jax.clear_caches()
    # The next row may have the same tile, and its first call must compile too.
    _compile._slot.cache_clear()
    first = {name: each[0] for name, each in seconds.items()}
    return first, {name: min(each[1:]) for name, each in seconds.items()}


def compare(name, size, repeats, **contenders):
    """Prints a row, and returns the speedup of the later calls."""
    first, later = race(contenders, repeats)
    ratios = [each["plain"] / each["engine"] for each in (later, first)]
    if "unoptimized" in later:
        ratios.append(later["unoptimized"] / later["engine"])
    note = "" if later["plain"] >= LEAST_SECONDS else " (too short)"
    cells = (f"{ratio:.2f}" for ratio in ratios)
    print_row(name, *(f"{x:,}" for x in size), f"{later['plain']:.1f}{note}", *cells)
    return ratios[0]


def workload_named(name):
    scripts = {
        "validation": small_loops.WithValidation,
        "many_leaves": small_loops.WithManyLeaves,
        "many_logs": small_loops.WithManyLogs,
    }
    if name in scripts:
        return workloads.of_script(scripts[name](), name)
    return workloads.load(name)


def of_workload(name, size):
    workload = workload_named(name)
    return {
        "engine": simulated(workload, *size),
        "plain": plain_scan.many_runs(workload.script, *size),
    }


def over_rates(name, size):
    rates = np.geomspace(1e-3, 3e-2, 48, dtype=np.float32)
    script, loop, oracle = workloads.of_script(small_loops.WithAdamW(), name)
    grid = {"learning_rate": rates}
    return {
        "engine": swept(loop, script.make_optimizer, oracle, grid, *size),
        "plain": plain_scan.many_runs(script, *size, rates),
    }


def over_smoothing(name, size):
    def loop(smoothing):
        return workloads.of_script(small_loops.WithSmoothing(smoothing), name).loop

    values = np.linspace(0.01, 0.3, 16, dtype=np.float32)
    workload = workloads.of_script(small_loops.WithSmoothing(), name)
    return {
        "engine": swept(loop, *workload.job()[1:], {"smoothing": values}, *size),
        "plain": plain_scan.many_runs(
            workload.script, *size, values, small_loops.WithSmoothing
        ),
    }


def over_sigma0(name, size):
    runs, steps = size
    scale = np.linspace(0.1, 1, 16, dtype=np.float32)
    values = np.geomspace(0.1, 10, 16, dtype=np.float32)

    def one(sigma0, key):
        def step(carry, key):
            w, squares = carry
            noise = sigma0 * jax.random.rademacher(key, (16,), np.float32) / 4
            noisy = scale * w + noise
            squares += noisy @ noisy
            return (w - noisy / squares**0.5, squares), None

        start = jax.numpy.ones(16), 1.0
        (w, _), _ = jax.lax.scan(step, start, jax.random.split(key, steps))
        return scale @ w**2 / 2

    many = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))

    def plain(seed):
        keys = jax.random.split(jax.random.key(seed), runs)
        return {"final_loss": np.asarray(many(values, keys))}

    job = oa.problems.quadratic(scale, np.ones(16)), oa.adasgd(1.0, 1.0)
    grid = {"sigma0": values}
    return {
        "engine": swept(*job, oa.oracles.signs, grid, *size, "final_loss"),
        "plain": plain,
    }


# For each, its contenders, runs and steps.
OTHERS = {
    "many_leaves": (of_workload, 8, 15_000),
    "many_logs": (of_workload, 10, 48_000),
    "48 learning rates": (over_rates, 4, 4000),
    "16 label smoothings": (over_smoothing, 5, 6000),
    "16 values of sigma0": (over_sigma0, 100, 120_000),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="parts of the names of some jobs")
    parser.add_argument("--quick", action="store_true", help="a tiny version")
    parser.add_argument("--repeats", type=int, default=1, help="the later calls")
    options = parser.parse_args(argv)
    parts = ["validation", "sigma0"] if options.quick else options.jobs or [""]
    print(f"JAX {jax.__version__}: {__doc__}")
    speedups = "later call", "first call", "over OPTAX_ADASGD_PLAIN=1"
    print_row("job", "runs", "steps", "plain JAX, s", *speedups)
    ratios = []
    for name, steps in STEPS.items():
        for runs in (5, 10) if any(part in name for part in parts) else ():
            size = runs, 100 if options.quick else steps * 10 // runs
            contenders = of_workload(name, size)
            if runs == 10:
                contenders["unoptimized"] = without_shortcuts(contenders["engine"])
            later = compare(name, size, options.repeats, **contenders)
            # Diffrax's checks are callbacks, so the engine compiles it at each call.
            ratios += [] if name == "neural_ode" else [later]
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print_row("geometric mean, but for neural_ode", "", "", "", f"{mean:.2f}")
    for name, (make, runs, steps) in OTHERS.items():
        if any(part in name for part in parts):
            size = runs, 100 if options.quick else steps
            compare(name, size, options.repeats, **make(name, size))


if __name__ == "__main__":
    main()

"""The engine beside plain jit(vmap(scan)) on a GPU or TPU, and a rare tail's time."""

import dataclasses
import sys
import time

import baselines
import jax
import networks
import numpy as np
from timing import is_quick, print_row, race

import optax_adasgd as oa

FLOOR = 0.9
# For each job, the steps at 1,000 runs and at 100,000.
STEPS = {
    "reference": (50_000, 10_000),
    "demo": (20_000, 4000),
    "dense 64-16-10": (20_000, 1000),
    "two convolutions": (500, 10),
}


def contenders(name, runs, steps):
    """Returns the engine and plain JAX, each as a function of a seed."""
    if name in networks.JOBS:
        job = dataclasses.replace(networks.JOBS[name](), runs=runs, steps=steps)
        return networks.engine(job), networks.plain_jax(job)
    if name == "demo":
        job = baselines.Job(name, "minibatch", 30, runs, steps, rows=baselines.cancer())
    else:
        job = baselines.Job(name, "signs", 16, runs, steps)
    return baselines.engine(job), baselines.plain_jax(job)


def seconds_of(function):
    """Returns the time of a second call, or None if memory runs out."""
    try:
        seconds, _, _ = race({"only": function}, repeats=1)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return None
    return seconds["only"]


def rare_tail_seconds(steps, **effort):
    problem = oa.problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16))
    job = problem, oa.adasgd(1.0, 1.0), oa.oracles.sphere(1.0), "final_loss"
    began = time.perf_counter()
    oa.rare_tail(*job, steps=steps, **effort)
    return time.perf_counter() - began


def main(argv=None):
    quick = is_quick(__doc__, argv)
    print(jax.devices()[0].device_kind)
    print_row("job", "runs", "steps", "engine, s", "plain JAX, s", "speedup")
    slow = []
    for index, runs in enumerate([8] if quick else [1000, 100_000]):
        for name, lengths in STEPS.items():
            steps = 3 if quick else lengths[index]
            ours, plain = map(seconds_of, contenders(name, runs, steps))
            cells = ["does not fit", ""]
            if plain is not None:
                cells = [f"{plain:.2f}", f"{plain / ours:.2f}"]
                if plain / ours < FLOOR and not quick:
                    slow.append(f"{name} at {runs:,} runs")
            print_row(name, f"{runs:,}", f"{steps:,}", f"{ours:.2f}", *cells)
    delta, steps = (0.01, 2) if quick else (1e-9, 200)
    seconds = rare_tail_seconds(steps, delta=delta)
    print(f"A rare tail at {delta:g}, of {steps} steps, takes {seconds:.1f} s.")
    return f"Under {FLOOR} times plain JAX: {', '.join(slow)}" if slow else 0


if __name__ == "__main__":
    sys.exit(main())

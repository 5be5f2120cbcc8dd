"""Whole jobs, put together at random, through the engine and through a plain loop.

`python -m tests.fuzz.jobs --minutes 20` goes on with new seeds for that long.
"""

import argparse
import collections
import copy
import dataclasses
import functools
import sys
import time
import traceback
import warnings

import jax
import numpy as np

import optax_adasgd as oa
from tests.fuzz import parts, plain
from tests.fuzz.models import MODELS

STEPS = 4
# Float32, a few steps, and sums over thousands of rows in another order.
TOLERANCE = 5e-4


@dataclasses.dataclass(frozen=True)
class Job:
    seed: int
    model: str
    stateful: bool
    loss: str
    order: str
    rows: int
    width: int
    optimizer: str
    oracle: str
    batch: int
    runs: int
    wrapper: str
    edit: str | None
    points: int
    as_loop: bool


def draw(seed):
    generator = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[generator.integers(len(choices))]

    # The large ones make an array of over 8 MiB on all rows.
    rows, width = one_of((23, 4), (150, 8), (150, 32), (18_001, 128), (20_000, 128))
    job = Job(
        seed=seed,
        model=one_of(*MODELS),
        stateful=one_of(False, True),
        loss=one_of(*parts.LOSSES),
        order=one_of("sorted", "imbalanced", "shuffled"),
        rows=rows,
        width=width,
        optimizer=one_of(*parts.OPTIMIZERS),
        oracle=one_of("exact", "minibatch", "epochs"),
        batch=one_of(7, 8, 16),
        runs=one_of(1, 3) if rows > 1000 else one_of(1, 5, 70),
        wrapper=one_of("none", "jit", "checkpoint", "scan", "cond"),
        edit=one_of(None, *parts.make_knobs()),
        # So many points share tiles, even in so few steps.
        points=one_of(1, 1, 3 if rows > 1000 else 250),
        as_loop=one_of(False, False, True),
    )
    # A loop is traced whole for each point.
    return dataclasses.replace(job, points=min(job.points, 3)) if job.as_loop else job


def _network(job, knobs):
    scale, loss = parts.make_scaling(knobs, job.wrapper), parts.LOSSES[job.loss]
    return MODELS[job.model](
        job.width, job.stateful, lambda out, b: loss(scale(out), b)
    )


def _optimizer(job, knobs, factor):
    scaled = {"rate": factor * knobs["rate"]}
    return parts.make_optimizer(job.optimizer, scaled, MODELS[job.model].first_layer)


def _compare(job, problem, data, knobs):
    oracle = getattr(oa.oracles, job.oracle)(*[job.batch][: job.oracle != "exact"])
    size = {"runs": job.runs, "steps": STEPS, "record_at": range(1, STEPS + 1)}
    options = {**size, "seed": job.seed, "metrics": "final_loss"}
    factors = np.linspace(1, 0.3, job.points).tolist()
    make = functools.partial(_optimizer, job, knobs)
    if job.points == 1:
        results = [oa.simulate(problem, make(1.0), oracle, **options)]
    else:
        results = oa.sweep(problem, make, oracle, {"factor": factors}, **options)
    # New functions and arrays, as in a new process: JAX remembers nothing of them.
    knobs = copy.deepcopy(knobs)
    network = _network(job, knobs)
    trainer = functools.cache(lambda f: network.trainer(_optimizer(job, knobs, f)))
    for point, run in {(0, 0), (job.points - 1, job.runs - 1)}:
        stream = job.oracle, job.batch, job.seed, run
        wanted = plain.final_losses(trainer(factors[point]), data, *stream, STEPS)
        assert np.isfinite(wanted).all(), job
        got, where = results[point]["final_loss"][run], f"run {run} at {point} of {job}"
        np.testing.assert_allclose(got, wanted, TOLERANCE, err_msg=where)


def check(job):
    """Raises an AssertionError if the engine differs from the plain loop."""
    data = parts.make_data(np.random.default_rng(job.seed), job.rows, job.order)
    knobs = parts.make_knobs()
    network = _network(job, knobs)
    problem = network.loop(data) if job.as_loop else network.problem(data)
    _compare(job, problem, data, knobs)
    if job.edit is not None:
        parts.edit(knobs, job.edit)
        _compare(job, problem, data, knobs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--seed", type=int, default=int(time.time()), help="the first")
    options = parser.parse_args()
    warnings.simplefilter("error", UserWarning)
    end, counts = time.monotonic() + 60 * options.minutes, collections.Counter()
    while time.monotonic() < end:
        job = draw(options.seed + counts.total())
        try:
            check(job)
            counts["agreed"] += 1
        except Exception as error:
            counts["differed" if isinstance(error, AssertionError) else "raised"] += 1
            sys.stdout.write(f"{job}\n{traceback.format_exc(limit=-3)}\n")
            sys.stdout.flush()
        jax.clear_caches()  # Or thousands of programs would fill the memory.
    sys.stdout.write(
        f"{counts.total()} jobs from seed {options.seed}: {dict(counts)}\n"
    )
    return counts["agreed"] < counts.total()


if __name__ == "__main__":
    sys.exit(main())

"""Whole jobs, put together at random, through the engine and through a plain loop.

`python -m tests.fuzz.jobs --minutes 20` goes on with new seeds for that long.
"""

import argparse
import collections
import contextlib
import copy
import dataclasses
import functools
import sys
import tempfile
import time
import traceback
import warnings
from unittest import mock

import jax
import numpy as np
import optax

import optax_adasgd as oa
from optax_adasgd._engine import _sizing
from tests import plain
from tests.fuzz import parts
from tests.fuzz.models import MODELS
from tests.helpers import as_an_accelerator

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
    logs: bool
    optimizers: str
    own_rule: bool
    audited: bool
    pretrained: bool
    varies_more: bool
    as_accelerator: bool = False
    goes_on: bool = False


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
        # These three are for loops alone.
        logs=one_of(False, True),
        optimizers=one_of("one", "one", "dict", "tuple"),
        own_rule=one_of(False, False, True),
        audited=one_of(False, False, True),
        # All runs start from one first layer. If it is frozen too, they share it.
        pretrained=one_of(False, False, True),
        # A further sweep then varies the width, the batch size and the steps too.
        varies_more=rows < 1000 and one_of(False, False, True),
    )
    is_frozen = job.pretrained and one_of(False, True)
    job = dataclasses.replace(job, as_accelerator=one_of(False, False, True))
    job = dataclasses.replace(job, goes_on=one_of(False, False, True))
    if job.optimizer == "scheduled":
        job = dataclasses.replace(job, points=min(job.points, 5))
    return dataclasses.replace(job, optimizer="partitioned") if is_frozen else job


def _network(job, knobs):
    scale, loss = parts.make_scaling(knobs, job.wrapper), parts.LOSSES[job.loss]
    return MODELS[job.model](
        job.width, job.stateful, lambda out, b: loss(scale(out), b), job.pretrained
    )


def _optimizer(job, knobs, factor):
    scaled = {"rate": factor * knobs["rate"]}
    return parts.make_optimizer(job.optimizer, scaled, MODELS[job.model].first_layer)


def _given(job, knobs, factor):
    """What the engine gets. Of two optimizers, the second decides the metrics."""
    optimizer = _optimizer(job, knobs, factor)
    if not job.as_loop or job.optimizers == "one":
        return optimizer
    other = optax.sgd(0.01)
    return (
        (other, optimizer)
        if job.optimizers == "tuple"
        else {"z": other, "a": optimizer}
    )


def _plain_runs(job, data, knobs, factors):
    """For two runs, by point and number: the loss after each step, and the logs."""
    # New functions and arrays, as in a new process: JAX remembers nothing of them.
    knobs = copy.deepcopy(knobs)
    network = _network(job, knobs)
    trainer = functools.cache(lambda f: network.trainer(_optimizer(job, knobs, f)))
    batches = {"data": data, "oracle": job.oracle, "size": job.batch}

    def one_run(trainer, run):
        logs = []

        def step(state, batch, key):
            state = trainer.step(state, batch, key)
            if job.as_loop and job.logs:
                logs.append(parts.step_logs(trainer.evaluate(state, batch), key))
            return state

        which = {"seed": job.seed, "run": run, "steps": STEPS}
        states = plain.states(trainer.start, step, **which, **batches)
        return np.array([float(trainer.evaluate(x, data)) for x in states]), logs

    return {
        (point, run): one_run(trainer(factors[point]), run)
        for point, run in sorted({(0, 0), (job.points - 1, job.runs - 1)})
    }


def _limit(plain_runs):
    """A loss in the widest gap between those seen, so that rounding decides nothing."""
    seen = np.sort([losses for losses, _ in plain_runs.values()], axis=None)
    seen = np.concatenate([[seen[0] - TOLERANCE * 20 * abs(seen).max()], seen])
    at = np.diff(seen).argmax()
    return (seen[at] + seen[at + 1]) / 2


def _compare(job, problem, data, knobs, limit):
    oracle = getattr(oa.oracles, job.oracle)(*[job.batch][: job.oracle != "exact"])
    horizons = [1, 2, STEPS] if job.as_loop and job.logs else range(1, STEPS + 1)
    if job.as_accelerator:  # A whole block of two steps, and one step more.
        horizons = [1, STEPS]
    metrics = None if job.as_loop else "final_loss"
    options = {"steps": STEPS, "seed": job.seed, "metrics": metrics, "runs": job.runs}
    factors = np.linspace(1, 0.3, job.points).tolist()
    plain_runs = _plain_runs(job, data, knobs, factors)
    limit[0] = _limit(plain_runs) if job.as_loop and job.own_rule else -np.inf
    make = functools.partial(_given, job, knobs)

    def call(**more):
        more = {**options, "record_at": horizons, **more}
        if job.points == 1:
            return [oa.simulate(problem, make(1.0), oracle, **more)]
        return oa.sweep(problem, make, oracle, {"factor": factors}, **more)

    # A solver's callbacks keep a job's states from being saved.
    if job.goes_on and job.points < 10 and job.loss != "ode solver":
        with tempfile.TemporaryDirectory() as folder:
            kept = {"keep_models": True, "checkpoint": f"{folder}/job"}
            call(steps=3, record_at=[x for x in horizons if x <= 3], **kept)
            results = call(**kept)
    else:
        results = call()
    for (point, run), (losses, logs) in plain_runs.items():
        assert np.isfinite(losses).all(), job
        wanted = {"final_loss": losses[np.subtract(horizons, 1)]}
        for name in logs[0] if logs else ():
            wanted[name] = plain.window_means([each[name] for each in logs], horizons)
        diverged = np.maximum.accumulate(wanted["final_loss"] < limit[0])
        assert results[point].diverged[run] == diverged[-1], job
        for name, values in wanted.items():
            np.testing.assert_allclose(
                results[point][name][run],
                np.where(diverged, np.inf, values),
                TOLERANCE,
                err_msg=f"{name} of run {run} at {point} of {job}",
            )
    return problem, make(1.0), oracle, options


def _compare_across_problems(job, data, knobs):
    def problem(width):
        network = _network(dataclasses.replace(job, width=width), knobs)
        if job.as_loop:
            return network.loop(data, job.logs, job.optimizers, None)
        return network.problem(data)

    def oracle(batch):
        return getattr(oa.oracles, job.oracle)(*[batch][: job.oracle != "exact"])

    grid = [
        {"factor": 1.0, "width": job.width, "batch": 5, "steps": STEPS},
        {"factor": 0.5, "width": 3, "batch": job.batch, "steps": STEPS},
        {"factor": 0.7, "width": job.width, "batch": 5, "steps": STEPS - 1},
    ]
    functions = problem, lambda factor: _given(job, knobs, factor), oracle
    options = {"runs": job.runs, "seed": job.seed, "metrics": "final_loss"}
    swept = oa.sweep(*functions, grid, steps=lambda steps: steps, **options)
    for point, results in zip(grid, swept, strict=True):
        own = dataclasses.replace(
            job, width=point["width"], batch=point["batch"], points=1
        )
        for (_, run), (losses, _) in _plain_runs(
            own, data, knobs, [point["factor"]]
        ).items():
            got, wanted = results["final_loss"][run, -1], losses[point["steps"] - 1]
            np.testing.assert_allclose(
                got, wanted, TOLERANCE, err_msg=f"{point} of {job}"
            )


def check(job):
    """Raises an AssertionError if the engine differs from the plain loop."""
    with contextlib.ExitStack() as stack:
        if job.as_accelerator:
            stack.enter_context(as_an_accelerator())
            stack.enter_context(mock.patch.object(_sizing, "_LONGEST_BLOCK", 2))
        _check(job)


def _check(job):
    data = parts.make_data(np.random.default_rng(job.seed), job.rows, job.order)
    knobs, limit = parts.make_knobs(), [-np.inf]
    network = _network(job, knobs)
    if job.as_loop:
        problem = network.loop(
            data, job.logs, job.optimizers, limit if job.own_rule else None
        )
    else:
        problem = network.problem(data)
    *arguments, options = _compare(job, problem, data, knobs, limit)
    # Before any edit, which the user's own jitted functions would not see.
    if job.audited:
        report = oa.audit(*arguments, **options)
        assert report.agrees, f"{job}\n{report}"
    if job.varies_more:
        _compare_across_problems(job, data, knobs)
    if job.edit is not None:
        parts.edit(knobs, job.edit)
        _compare(job, problem, data, knobs, limit)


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

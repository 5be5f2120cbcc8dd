"""`rare_tail`: quantiles that plain sampling cannot reach."""

import math
from pathlib import Path

from optax_adasgd import _validate, _warn, checkpoints, engine, tails
from optax_adasgd.graph import local_devices, own_settings
from optax_adasgd.montecarlo._arguments import (
    Optimizer,
    check_optimizer,
    one_column,
    one_metric,
)
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Tail, files, stall_message
from optax_adasgd.runs import Metrics, maker

# As far as the method has been tested, with a margin.
_LEAST_DELTA = 1e-15
# Plain runs for each run of a population. That is about half of the work.
_USUAL_WIDTH = 64


def _search(
    traced: engine.Traced,
    steps: int,
    delta: float,
    seed: int,
    effort: tails.Effort,
    path: Path | None,
    progress: engine.Progress,
) -> Tail:
    """Fits a tile for each population, and lets all of them climb."""
    metric = one_column(traced)
    if "identical_runs" in traced.metadata:
        raise ValueError(
            f"oracle {traced.metadata['oracle']} has no randomness, nor has the "
            "start, so all runs are the same. Use simulate with runs=1."
        )
    search = tails.Search(traced, steps, delta, seed, effort)
    settings = {
        **traced.metadata,
        "metric": metric,
        "steps": steps,
        "delta": delta,
        "seed": seed,
        "populations": effort.populations,
        "population_size": effort.size,
        "moves": effort.moves,
        "plain_runs": search.plain_runs,
        "digest": traced.digest(traced.scalars),
        "versions": engine.versions(),
    }
    with own_settings(), checkpoints.locked(path), engine.reporting(progress) as report:
        call = settings["digest"], traced.columns, steps, delta, seed, effort
        engine.distributed.check_agreement(repr(call))
        file = None if path is None else checkpoints.TailFile(path, traced, settings)
        if file and file.stored:
            report(1.0)
            return file.stored
        search.states = file.side.read() if file else {}
        # Each thread has a whole population. Its steps have nothing to draw ahead.
        runs = effort.size * engine.parallel_shares(local_devices())
        executables = engine.fit(traced, runs, block=1, tasks=effort.populations)
        with engine.pausing(file.side.write if file else None) as pauses:
            climbs, plain = tails.climb_all(search, executables, report, pauses)
            tail = Tail(climbs, settings, plain)
            if file:
                file.finish(tail)
    return tail


@engine.distributed.failing_together
def rare_tail(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    metric: Metrics,
    *,
    steps: int,
    delta: float,
    seed: int = 0,
    populations: int = 16,
    population_size: int = 512,
    moves: int = 8,
    plain_runs: int | None = None,
    checkpoint: files.PathLike | None = None,
    progress: engine.Progress = None,
) -> Tail:
    """Estimates a metric's tail down to the probability `delta`, by subset simulation.

    It starts from the worst of many plain runs. Each level keeps the worst quarter of a
    population, copies them, and moves each copy's noise in a way that keeps its law, as
    long as the metric stays above the level. The work grows like log(1 / delta).

    It follows only the ways to fail that the plain runs show, and may miss one that is
    rarer than `Tail.blind_spot`. A run that diverges counts as +inf.
    For a metric under `higher_is_better`, all this is upside down.

    Args:
        problem: As for `simulate`.
        optimizer: As for `simulate`.
        oracle: As for `simulate`. One of your own reaches far only with a latent form;
            see `oracles.additive` and `oracles.Oracle`.
        metric: One metric, in any form that `simulate` takes. It is measured at
            `steps`.
        steps: The number of steps in each run.
        delta: The smallest probability of interest, from 0.5 down to 1e-15.
        seed: Any whole number >= 0. The runs are not those of `simulate`.
        populations: How many climb independently. Their spread gives the intervals.
        population_size: The runs in each.
        moves: The moves of each run at each level.
        plain_runs: At least so many; by default 64 for each run of a population, or
            524,288. The blind spot is 3.7 over their number.
        checkpoint: A file for the finished tail, as `Tail.save` writes it. Until then,
            a side file keeps the populations, and the same call resumes from it.
        progress: As for `simulate`.

    Raises:
        ValueError: For a bad argument, a job with no randomness, noise too large
            for the memory, or a checkpoint that is another job's or in use.

    Warns:
        UserWarning: If the interval at `delta` is left open. See `Tail.reached`.

    Examples:
        >>> import optax, optax_adasgd as oa
        >>> job = oa.problems.quadratic([1.0], [0.0]), optax.sgd(1.0)
        >>> noise, last = oa.oracles.gaussian(2**0.5), lambda w: w[0]  # N(0, 1)
        >>> tail = oa.rare_tail(*job, noise, last, steps=1, delta=1e-9)
        >>> print(f"{tail.quantile(1e-9).value:.0f}")
        6

    References:
        Au and Beck, "Estimation of small failure probabilities in high dimensions by
        subset simulation", 2001.
    """
    steps = _validate.whole("steps", steps, most=engine.MOST_STEPS)
    if not _LEAST_DELTA <= (delta := _validate.finite("delta", delta)) <= 0.5:
        raise ValueError(
            f"delta must lie between {_LEAST_DELTA:g} and 0.5, got {delta:g}."
        )
    seed = _validate.whole("seed", seed, least=0)
    populations = _validate.whole("populations", populations, least=8)
    size = _validate.whole("population_size", population_size, least=32)
    width = _USUAL_WIDTH
    if plain_runs is not None:
        width = math.ceil(
            _validate.whole("plain_runs", plain_runs) / populations / size
        )
    effort = tails.Effort(populations, size, _validate.whole("moves", moves), width)
    resolved = one_metric(problem, oracle, metric)
    check_optimizer("optimizer", optimizer, problem)
    engine.check_progress(progress)
    make_run = maker(problem, oracle, resolved)
    of_noise = tails.as_function_of_noise(make_run, problem, oracle, steps)
    path = None if checkpoint is None else files.as_path("checkpoint", checkpoint)
    traced = engine.trace_run(of_noise, optimizer)
    tail = _search(traced, steps, delta, seed, effort, path, progress)
    if tail.reached > delta:
        _warn.warn(stall_message(tail))
    return tail

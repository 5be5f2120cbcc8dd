"""`rare_tail`: quantiles that plain sampling cannot reach."""

import math
from pathlib import Path

from optax_adasgd import _engine, _validate, _warn
from optax_adasgd._engine import checkpoints, tails
from optax_adasgd._engine.runs import Metrics, maker
from optax_adasgd._jaxpr import own_settings, returns_random_numbers
from optax_adasgd.montecarlo import _arguments
from optax_adasgd.montecarlo._arguments import Optimizer
from optax_adasgd.oracles import Batches, Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import Tail, files, stall_message

# As far as the method has been tested, with a margin.
_LEAST_DELTA = 1e-15
# Plain runs for each run of a population. That is about half of the work.
_USUAL_WIDTH = 64


def _has_light_tail(
    problem: Problem | Loop, oracle: Oracle, traced: _engine.Traced
) -> bool:
    """Whether a step draws only batches, masks and noise with a declared light tail."""
    if returns_random_numbers(traced.graphs.step):
        return False
    if isinstance(problem, Loop) or isinstance(oracle, Batches):
        return True
    return oracle.guarantee(problem) is not None


def _search(
    traced: _engine.Traced,
    steps: int,
    delta: float,
    seed: int,
    effort: tails.Effort,
    has_light_tail: bool,
    path: Path | None,
    trust_checkpoint: bool,
    progress: _engine.Progress,
) -> Tail:
    """Fits a tile for each population, and lets all of them climb."""
    metric = _arguments.one_column(traced)
    if "identical_runs" in traced.metadata:
        raise ValueError(
            f"oracle {traced.metadata['oracle']} has no randomness, nor has the "
            "start, so all runs are the same. Use simulate with runs=1."
        )
    search = tails.Search(traced, steps, delta, seed, effort)
    settings: files.TailSettings = {
        **traced.metadata,
        "metric": metric,
        "steps": steps,
        "delta": delta,
        "seed": seed,
        "populations": effort.populations,
        "population_size": effort.size,
        "moves": effort.moves,
        "plain_runs": search.plain_runs,
        "light_tail": has_light_tail,
        "digest": traced.digest(traced.scalars),
        "versions": _engine.versions(),
    }
    with (
        own_settings(),
        checkpoints.locked(path),
        _engine.reporting(progress) as report,
    ):
        call = settings["digest"], traced.columns, steps, delta, seed, effort
        _engine.distributed.check_agreement(repr(call))
        file = path and checkpoints.TailFile(path, traced, settings, trust_checkpoint)
        if file and file.stored:
            report(1.0)
            return file.stored
        saved = file.side.read() if file else None
        save = file.side.write if file else None
        with search.climbing(saved or [], save, report) as (climbs, plain):
            tail = Tail(climbs, settings, plain)
            if file:
                file.finish(tail)
    return tail


@_engine.distributed.failing_together
@_engine.keeping_interrupts()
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
    trust_checkpoint: bool = False,
    progress: _engine.Progress = None,
) -> Tail:
    """Estimates the extreme quantiles of a metric, down to the probability `delta`.

    The method is subset simulation, whose work grows like log(1 / delta). It starts
    with a population made of the worst of many ordinary runs, and raises a threshold on
    the metric level by level. At each level it keeps the worst quarter of the
    population, and copies these runs. It then perturbs the noise of each copy by Markov
    chain moves that preserve the noise's distribution, and accepts a move only if the
    metric stays above the threshold.

    The method extends only the failure modes that appear in the ordinary runs. It can
    miss one whose probability is below `Tail.blind_spot`, and more `plain_runs` lower
    that limit. Below it, the confidence interval has an upper end only if the oracle
    draws batches, or declares bounded or sub-Gaussian noise.

    A run that diverges counts as +inf. For a metric marked `higher_is_better`, the
    lower tail is estimated, and such a run counts as -inf.

    Args:
        problem: A `Problem` to minimize, or a `Loop` with your own training step.
        optimizer: An Optax transformation. A `Loop` may also take a dict or a tuple of
            them, or None.
        oracle: The source of randomness in the gradients, such as
            `oracles.minibatch(8)` or `oracles.gaussian(1.0)`. A `Loop` takes only
            `minibatch`, `epochs` or `exact`. An oracle of your own reaches the far tail
            only if it can make its noise from standard normals; see `from_normals` in
            `oracles.additive` and `oracles.Oracle`.
        metric: One metric, measured after the last step: a built-in name such as
            "final_loss", a function of the parameters, or any other form that
            `simulate` takes.
        steps: The number of steps in each run.
        delta: The smallest tail probability of interest, from 0.5 down to 1e-15.
        seed: The random seed of the whole call, an integer >= 0. The runs differ from
            those of `simulate` with the same seed.
        populations: The number of independent populations, at least 8. The confidence
            intervals come from the spread between them.
        population_size: The number of runs in each population, at least 32.
        moves: The number of Markov chain moves for each run at each level.
        plain_runs: The least number of ordinary runs to start from. By default it is
            64 * populations * population_size, which is 524,288 with their defaults.
            `Tail.blind_spot` is 3.7 divided by the number of ordinary runs.
        checkpoint: The path of a file for the finished result, in the format of
            `Tail.save`. Until then, the populations are saved beside it, and repeating
            the call resumes the work.
        trust_checkpoint: True to vouch that the checkpoint is this job's, if it cannot
            be proved or tested, as for chaotic training after an upgrade.
        progress: True for a progress bar on standard error, or a function that is
            called with the fraction of the work done, from 0 to 1.

    Returns:
        A `Tail`, whose `quantile(delta)` estimates the value that the metric exceeds
        with probability delta, with a confidence interval.

    Raises:
        ValueError: If an argument is invalid, the runs have no randomness, their noise
            does not fit in memory, or the checkpoint is in use or from a different
            call.

    Warns:
        UserWarning: If the confidence interval at `delta` is unbounded. `Tail.reached`
            is the smallest probability at which it is bounded.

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
    steps = _validate.whole("steps", steps, most=_engine.MOST_STEPS)
    delta = _validate.finite("delta", delta)
    if not _LEAST_DELTA <= delta <= 0.5:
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
    resolved = _arguments.one_metric(problem, oracle, metric)
    _arguments.check_optimizer("optimizer", optimizer, problem)
    _engine.check_progress(progress)
    _validate.flag("trust_checkpoint", trust_checkpoint)
    make_run = maker(problem, oracle, resolved)
    of_noise = tails.as_function_of_noise(make_run, problem, oracle, steps)
    path = None if checkpoint is None else files.as_path("checkpoint", checkpoint)
    traced = _engine.trace_run(of_noise, optimizer)
    is_light = _has_light_tail(problem, oracle, traced)
    tail = _search(
        traced, steps, delta, seed, effort, is_light, path, trust_checkpoint, progress
    )
    if tail.reached > delta:
        _warn.warn(stall_message(tail))
    return tail

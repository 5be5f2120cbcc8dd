"""How close does `tune` come to the best point, and how often is a verdict wrong?"""

import time

import numpy as np
import optax
from common import Experiment, diabetes, panels, reference_quadratic, tail
from scipy import stats

import optax_adasgd as oa
from optax_adasgd.results import intervals, paired

# With two optimizers, the table gives this risk to each side of the tail's test.
RISK, TAIL = 0.0125, 0.99


def gap_of(problem):
    return {"gap": lambda w: problem.loss(w) - problem.minimum}


def choices(run, title, problem, make, oracle, rates, steps):
    """The true quantile at each seed's choice, over that at the best point."""
    job, gap = (problem, make, oracle, {"learning_rate": rates}), gap_of(problem)
    size = {"steps": steps, "record_at": steps}
    swept = oa.sweep(*job, runs=run.pick(20_000, 384), **size, metrics=gap, seed=99)
    run.keep(title, swept[0])
    truth = np.array([tail(results, "gap", 0.9)[0] for results in swept])
    found = [
        oa.tune(*job, gap, runs=1000, **size, seed=seed).point["learning_rate"]
        for seed in range(run.pick(20, 1))
    ]
    ratios = truth[np.searchsorted(rates, found)] / truth.min()
    beside = truth[truth.argmin() : truth.argmin() + 4] / truth.min()
    run.note(
        problem=title,
        best_and_the_next_three=list(beside),
        found_the_best=int(np.sum(ratios == 1)),
        seeds=len(ratios),
        worst_ratio=ratios.max(),
    )


def share_of_a_sweep(run):
    problem, grid = reference_quadratic(), {"learning_rate": np.logspace(-3, 1, 25)}
    job, gap = (problem, oa.adasgd, oa.oracles.signs(1.0), grid), gap_of(problem)
    steps = run.pick(10_000, 30)
    size = {"runs": run.pick(8000, 400), "steps": steps, "record_at": steps}
    for call in ("first", "second"):  # The first compiles, for both.
        start = time.perf_counter()
        oa.tune(*job, gap, **size)
        middle = time.perf_counter()
        oa.sweep(*job, metrics=gap, **size)
        seconds = [middle - start, time.perf_counter() - middle]
        run.note(call=call, tune_and_sweep=seconds, share=seconds[0] / seconds[1])


def normal_pairs(generator, runs, correlation):
    z, other = generator.normal(size=(2, runs))
    return z, correlation * z + np.sqrt(1 - correlation**2) * other


def verdicts(a, b):
    """Whether a's tail is found lower: by the paired test, and by two intervals."""
    apart = intervals.quantile_difference(a[:, None], b[:, None], TAIL, 1 - 2 * RISK)
    return paired.has_lower_quantile(a, b, TAIL, RISK), bool(apart.upper[0] < 0)


def false_alarms(run, generator):
    edge = stats.norm.ppf(TAIL)
    nulls = {
        "one law": lambda a, b: (a, b),
        "ties": lambda a, b: (np.round(2 * a), np.round(2 * b)),
        "0.8% diverge": lambda *z: [np.where(x > 2.41, np.inf, x) for x in z],
        "only the quantile is equal": lambda a, b: (edge + 3 * (a - edge), b),
        "a step at the quantile": lambda *z: [1.0 * (x > edge) for x in z],
    }
    trials = run.pick(2000, 5)
    for name, change in nulls.items():
        for correlation in (0, 0.9):
            samples = (
                normal_pairs(generator, 4000, correlation) for _ in range(trials)
            )
            alarms = sum(verdicts(*change(*each))[0] for each in samples)
            run.note(null=name, correlation=correlation, alarms=alarms, trials=trials)


def power(run, generator, ax):
    sizes, trials = [1000, 2000, 3000, 4000, 6000, 8000, 12_000], run.pick(400, 5)
    for correlation, style in ((0, ":"), (0.9, "--"), (0.99, "-")):
        shares = []
        for runs in sizes:
            pairs = (normal_pairs(generator, runs, correlation) for _ in range(trials))
            shares.append(np.mean([verdicts(a, b + 0.3) for a, b in pairs], axis=0))
        names = "paired test", "two intervals"
        for name, own, color in zip(names, np.transpose(shares), "01", strict=True):
            label = f"{name}, correlation {correlation}"
            ax.plot(sizes, own, style, color=f"C{color}", label=label)
            run.note(test=name, correlation=correlation, runs=sizes, power=list(own))
    ax.set(xlabel="runs", ylabel="share of trials that find the lower tail")
    ax.legend()


def main(argv=None):
    run = Experiment("fair_answers", __doc__, argv)
    generator, (figure, ax) = np.random.default_rng(0), panels(1, 1)
    false_alarms(run, generator)
    power(run, generator, ax)
    run.save(figure)

    rates, batches = np.logspace(-3, 1, 25), oa.oracles.minibatch(8)
    choices(run, "diabetes", diabetes(), oa.adasgd, batches, rates, run.pick(300, 30))
    # The slow directions want the largest rate that the fastest one can bear.
    valley = oa.problems.quadratic(np.logspace(-3, 0, 16), np.ones(16))
    choices(run, "cliff", valley, optax.sgd, oa.oracles.signs(0, 0.5), rates, 300)
    share_of_a_sweep(run)


if __name__ == "__main__":
    main()

"""The coverage of `rate` and the wrong verdicts of `check_claim`, on exact laws."""

import argparse

import numpy as np
from scipy import stats

import optax_adasgd as oa

STEPS, Q = np.array([100, 200, 500, 1000]), 0.99


def walk(generator, runs):
    """The squared mean of T normals: a run's horizons depend on each other."""
    lengths = np.diff(STEPS, prepend=0)
    sums = (generator.normal(size=(runs, len(STEPS))) * lengths**0.5).cumsum(1)
    return (sums / STEPS) ** 2


def heavy(generator, runs):
    """Independent Pareto values of index 2, over sqrt(T)."""
    return (1 + generator.pareto(2, (runs, len(STEPS)))) / STEPS**0.5


# For each law, its sampler, its exact 99% quantile and that quantile's exponent.
LAWS = {
    "random walk": (walk, stats.chi2.ppf(Q, 1) / STEPS, -1),
    "Pareto": (heavy, (1 - Q) ** -0.5 / STEPS**0.5, -0.5),
}
# For each law, what the last horizon exceeds with a given probability.
EXCEEDED = {
    "random walk": lambda share: stats.chi2.isf(share, 1) / STEPS[-1],
    "Pareto": lambda share: share**-0.5 / STEPS[-1] ** 0.5,
}


def trials_of(law, runs, trials, seed=0):
    """Counts the intervals that cover, and the refutations of the true quantile."""
    (sample, quantile, exponent), generator = LAWS[law], np.random.default_rng(seed)
    covered = refuted = 0
    for _ in range(trials):
        results = oa.Results.from_arrays({"x": sample(generator, runs)}, STEPS)
        _, lower, upper = results.rate("x", Q)
        covered += lower <= exponent <= upper
        refuted += (
            oa.check_claim(results, "x", quantile, delta=1 - Q).verdict == "refuted"
        )
    return covered, refuted


def confirmations(law, runs, trials, share, seed=0):
    """Counts the verdicts "holds" on a bound that is exceeded with this probability.

    Only the last horizon's bound is that low, which is the hardest case to catch.
    """
    (sample, _, _), generator = LAWS[law], np.random.default_rng(seed)
    bound = np.append(np.full(len(STEPS) - 1, 1e30), EXCEEDED[law](share))
    samples = (sample(generator, runs) for _ in range(trials))
    results = (oa.Results.from_arrays({"x": values}, STEPS) for values in samples)
    return sum(oa.check_claim(each, "x", bound, delta=1 - Q).holds for each in results)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials = parser.parse_args(argv).trials
    print("| Values | Runs | `rate` covers | refuted | holds, 1.01% | holds, 0.25% |")
    for law in LAWS:
        for runs in (1000, 4000):
            found = [count / trials for count in trials_of(law, runs, trials)]
            more = 10 * trials  # These need no bootstrap.
            found += [
                confirmations(law, runs, more, x) / more for x in (0.0101, 0.0025)
            ]
            shares = (f"{share:.1%}" for share in found)
            print(f"| {law} | {runs:,} | {' | '.join(shares)} |")


if __name__ == "__main__":
    main()

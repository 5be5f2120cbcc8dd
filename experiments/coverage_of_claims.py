"""The coverage of `rate` and the false alarms of `check_claim`, on exact laws."""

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


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    trials = parser.parse_args(argv).trials
    print("| Values | Runs | `rate` covers | `check_claim` refutes |")
    for law in LAWS:
        for runs in (400, 4000):
            shares = (f"{count / trials:.1%}" for count in trials_of(law, runs, trials))
            print(f"| {law} | {runs:,} | {' | '.join(shares)} |")


if __name__ == "__main__":
    main()

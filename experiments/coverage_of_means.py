"""How often the 95% intervals of means hold the truth, with few runs."""

import argparse

import numpy as np

import optax_adasgd as oa

# For each law, a sampler and its mean. The last is a training that now and then fails.
LAWS = {
    "normal": (lambda rng, shape: rng.normal(size=shape), 0),
    "exponential": (lambda rng, shape: rng.exponential(size=shape), 1),
    "log-normal": (lambda rng, shape: rng.lognormal(size=shape), np.exp(0.5)),
    "1 run in 10 fails": (
        lambda rng, shape: rng.normal(size=shape) + 100 * (rng.random(shape) < 0.1),
        10,
    ),
}
RUNS = 3, 5, 10


def coverage(law, runs, trials, seed=0):
    """Returns that of a mean, and of its paired and unpaired differences."""
    (sample, truth), rng = LAWS[law], np.random.default_rng(seed)
    # Each horizon is a trial of its own.
    ours = oa.Results.from_arrays({"x": sample(rng, (runs, trials))})
    theirs = oa.Results.from_arrays({"x": rng.normal(size=(runs, trials))})
    found = [ours.mean("x")] + [
        oa.Comparison({"a": ours, "b": theirs}, paired=paired).mean_difference(
            "a", "b", "x"
        )
        for paired in (True, False)
    ]
    return [np.mean((each.lower <= truth) & (truth <= each.upper)) for each in found]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100_000)
    trials = parser.parse_args(argv).trials
    print("| Values | Runs | Mean | Paired difference | Unpaired difference |")
    for law in LAWS:
        for runs in RUNS:
            shares = " | ".join(f"{x:.1%}" for x in coverage(law, runs, trials))
            print(f"| {law} | {runs} | {shares} |")


if __name__ == "__main__":
    main()

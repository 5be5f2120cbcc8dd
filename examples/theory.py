"""A theorist's work: fit the rate of a variant of AdaSGD, and test a conjecture."""

import functools
import sys

import numpy as np
from matplotlib import pyplot as plt

import optax_adasgd as oa

METRIC, DELTA = "mean_sq_grad_norm", 0.01


def conjecture(steps, sigma0):
    """A guess: momentum keeps the two terms of AdaSGD's bound, with no logarithm."""
    return 40 / steps + 2 * sigma0 / np.sqrt(steps)


def main(picture="theory.png", runs=2000, steps=10_000):
    problem = oa.problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16))
    variant = oa.adasgd(1.0, gamma=1.0, momentum=0.5)
    grid = {"sigma0": [0.01, 0.1, 1.0, 10.0]}
    swept = oa.sweep(
        problem,
        variant,
        oa.oracles.gaussian,
        grid,
        runs=runs,
        steps=steps,
        metrics=METRIC,
    )
    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    verdicts = {}
    for sigma0, results in zip(grid["sigma0"], swept, strict=True):
        rate = results.rate(METRIC, 1 - DELTA)
        bound = functools.partial(conjecture, sigma0=sigma0)
        verdicts[sigma0] = oa.check_claim(results, METRIC, bound, delta=DELTA).verdict
        label = f"sigma0 = {sigma0:g}"
        print(
            f"{label}: exponent {rate.value:.3f} [{rate.lower:.3f}, {rate.upper:.3f}], "
            f"conjecture {verdicts[sigma0]}"
        )
        options = {"quantiles": [1 - DELTA], "bound": bound, "label": label}
        oa.report.plot_quantiles(results, METRIC, **options, ax=ax)
    figure.savefig(picture)
    return verdicts


if __name__ == "__main__":
    main(*sys.argv[1:])

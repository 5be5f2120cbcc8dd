"""The jobs whose files release 0.4 wrote into fixtures/."""

import numpy as np
import optax

import optax_adasgd as oa

PROBLEM = oa.problems.quadratic([0.5, 1.0], [1.0, -1.0])
GRID = {"learning_rate": [0.01, 0.3, 1e30], "sigma0": [0.1, 1.0]}
JOB, SIZE = (PROBLEM, optax.sgd, oa.oracles.signs, GRID), {"runs": 10, "steps": 20}


def sweep():
    return oa.sweep(*JOB, **SIZE, metrics=["final_loss", "max_gap"])


def tuned():
    return oa.tune(*JOB, "final_loss", **SIZE, statistic="mean", metrics="max_gap")


def comparison():
    values = {"a": np.arange(7.0), "b": np.arange(4.0) ** 2}
    named = {name: oa.Results.from_arrays({"x": x}) for name, x in values.items()}
    return oa.Comparison(named, paired=False)

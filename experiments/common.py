"""What the experiments share: their options, their files and their usual problems."""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn import datasets

import optax_adasgd as oa


class Experiment:
    """Reads the command line, and saves under the experiment's name."""

    def __init__(self, name, description, argv=None):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a tiny version")
        parser.add_argument("--out", type=Path, default=Path("build/experiments"))
        args = parser.parse_args(argv)
        self.name, self.quick, self.out = name, args.quick, args.out
        self.findings = []
        (self.out / name).mkdir(parents=True, exist_ok=True)

    def pick(self, full, quick):
        return quick if self.quick else full

    def keep(self, label, results):
        results.save(self.out / self.name / f"{label}.npz")

    def note(self, **finding):
        """Prints a finding, and adds it to findings.json."""
        self.findings.append(finding)
        (self.out / self.name / "findings.json").write_text(
            json.dumps(self.findings, indent=1, default=float)
        )
        words = (f"{key}={short(value)}" for key, value in finding.items())
        print(f"{self.name}:", *words, flush=True)

    def save(self, figure, suffix=""):
        figure.savefig(self.out / f"{self.name}{suffix}.png", dpi=110)
        figure.savefig(self.out / f"{self.name}{suffix}.pdf")


def short(value):
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(short, value))}]"
    return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)


def panels(rows, columns, height=3.6, **options):
    """A figure as wide as a README, and its axes."""
    figure = Figure((9.5, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def legend_below(figure, ax, columns=5):
    """Puts the legend of one panel below the whole figure."""
    entries = ax.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)


def tail(results, metric, q=0.99):
    """A quantile at the last horizon, and the ends of its interval."""
    return [float(part[-1]) for part in results.quantile(metric, q)]


def reference_quadratic():
    return oa.problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16))


def diabetes():
    """Least squares on the data of Efron et al. (2004), standardized."""
    x, y = datasets.load_diabetes(return_X_y=True)
    return oa.problems.least_squares(x / x.std(0), (y - y.mean()) / y.std())


def breast_cancer():
    """Logistic regression on scikit-learn's Wisconsin data, standardized."""
    x, y = datasets.load_breast_cancer(return_X_y=True)
    return oa.problems.logistic((x - x.mean(0)) / x.std(0), y, l2=0.01)

"""A paper's study: tune two optimizers on two tasks, and compare them on 10 seeds."""

import functools
import sys
from pathlib import Path

import jax
import optax
import pandas as pd
from matplotlib import pyplot as plt
from sklearn import datasets, model_selection, preprocessing

import optax_adasgd as oa

TASKS = {"digits": datasets.load_digits, "cancer": datasets.load_breast_cancer}
ADASGD = functools.partial(oa.adasgd, relative_gamma=10, momentum=0.9)
METHODS = {
    "AdaSGD": (ADASGD, [0.3, 1, 3, 10, 30]),
    "AdamW": (optax.adamw, [3e-4, 1e-3, 3e-3, 0.01, 0.03]),
}
SHAPES = {"batch_size": [8, 32], "width": [16, 64]}


def split(load):
    """Returns the training, validation and test sets, scaled by the first."""
    halve = functools.partial(model_selection.train_test_split, random_state=0)
    x, x_rest, y, y_rest = halve(*load(return_X_y=True), test_size=0.4)
    x_val, x_test, y_val, y_test = halve(x_rest, y_rest, test_size=0.5)
    scale = preprocessing.StandardScaler().fit(x).transform
    return (scale(x), y), (scale(x_val), y_val), (scale(x_test), y_test)


def loss(params, batch):
    logits = jax.nn.relu(batch[0] @ params[0]) @ params[1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def network(task, train, width):
    inputs, classes = train[0].shape[1], train[1].max() + 1

    def init(key):
        draw, (first, last) = jax.nn.initializers.lecun_normal(), jax.random.split(key)
        return draw(first, (inputs, width)), draw(last, (width, classes))

    return oa.Problem.from_data(loss, init, train, name=task)


def study(task, train, validation, test, steps):
    winners = {}
    for name, (make, rates) in METHODS.items():
        tuned = oa.tune(
            functools.partial(network, task, train), make, oa.oracles.minibatch,
            {"learning_rate": rates, **SHAPES},
            {"validation_loss": functools.partial(loss, batch=validation)},
            metrics={"test_loss": functools.partial(loss, batch=test)},
            statistic="mean", runs=10, steps=steps,
        )  # fmt: skip
        print(f"{task}, {name}: {tuned.point}")
        winners[name] = tuned.results  # Ten runs that had no part in the choice.
    return oa.Comparison(winners)


def main(out="build/study", steps=500):
    Path(out).mkdir(parents=True, exist_ok=True)
    figure, axes = plt.subplots(1, len(TASKS), figsize=(9, 3.5), layout="constrained")
    summaries = {}
    for ax, (task, load) in zip(axes, TASKS.items(), strict=True):
        both = study(task, *split(load), steps)
        print(both)
        oa.report.plot_quantiles(both, "test_loss", ax=ax)
        summaries[task] = both.summary().set_index("optimizer")
    table = pd.concat(summaries, names=["task"]).query("metric == 'test_loss'")
    table = table[["runs", "mean", "sem", "median"]]
    table.to_latex(Path(out, "table.tex"), float_format="%.3f")
    figure.savefig(Path(out, "curves.png"))
    return table


if __name__ == "__main__":
    main(*sys.argv[1:])

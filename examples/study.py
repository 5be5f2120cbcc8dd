"""A paper's study: tune two optimizers over folds, compare them, and train further."""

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
    "AdamW": (optax.adamw, [1e-4, 1e-3, 3e-3, 0.01, 0.1]),
}
FOLDS, BATCHES = 3, oa.oracles.minibatch(16)


def split(load):
    """Returns the training and test sets, scaled by the first."""
    arrays = load(return_X_y=True)
    x, x_test, y, y_test = model_selection.train_test_split(*arrays, random_state=0)
    scale = preprocessing.StandardScaler().fit(x).transform
    return (scale(x), y), (scale(x_test), y_test)


def loss(params, batch):
    logits = jax.nn.relu(batch[0] @ params[0]) @ params[1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def training(task, train, held_out):
    """Returns a loop that trains on one set, and whose loss is that on the other."""

    def init(key, optimizer):
        draw, (first, last) = jax.nn.initializers.lecun_normal(), jax.random.split(key)
        params = draw(first, (train[0].shape[1], 32)), draw(last, (32, 10))
        return params, optimizer.init(params)

    def step(state, optimizer, batch, key):
        params, opt_state = state
        updates, opt_state = optimizer.update(
            jax.grad(loss)(params, batch), opt_state, params
        )
        return optax.apply_updates(params, updates), opt_state

    return oa.Loop(init, step, train, loss=lambda s, _: loss(s[0], held_out), name=task)


def study(task, train, test, steps, checkpoint):
    def on_fold(fold):
        rows = list(model_selection.KFold(FOLDS).split(train[0]))[fold]
        return training(task, *((train[0][own], train[1][own]) for own in rows))

    winners = {}
    for name, (make, rates) in METHODS.items():
        grid = {"learning_rate": rates, "fold": range(FOLDS)}
        options = {
            "statistic": "mean",
            "average_over": "fold",
            "runs": 5,
            "steps": steps,
        }
        tuned = oa.tune(on_fold, make, BATCHES, grid, "final_loss", **options)
        print(f"{task}, {name}: {tuned.point}")
        winners[name] = tuned.optimizer
    job = training(task, train, test), winners, BATCHES
    options = {"runs": 10, "keep_models": True, "checkpoint": checkpoint}
    print(oa.compare(*job, steps=steps, **options))
    return oa.compare(*job, steps=2 * steps, **options)  # It goes on from the first.


def main(out="build/study", steps=500):
    figure, axes = plt.subplots(1, len(TASKS), figsize=(9, 3.5), layout="constrained")
    summaries = {}
    for ax, (task, load) in zip(axes, TASKS.items(), strict=True):
        both = study(task, *split(load), int(steps), Path(out, task))
        oa.report.plot_quantiles(both, "final_loss", ax=ax)
        ax.set_ylabel("test loss")
        summaries[task] = both.summary().set_index("optimizer")
    table = pd.concat(summaries, names=["task"])[
        ["step", "runs", "mean", "sem", "median"]
    ]
    table.to_latex(Path(out, "table.tex"), float_format="%.3f")
    figure.savefig(Path(out, "curves.png"))
    return table


if __name__ == "__main__":
    main(*sys.argv[1:])

"""How much do the learning rate, gamma and the scale of the loss matter?"""

import math
from typing import NamedTuple

import jax
import numpy as np
import optax
from common import Experiment, diabetes, legend_below, panels, reference_quadratic, tail
from flax import linen
from sklearn import datasets

import optax_adasgd as oa

OPTIMIZERS = {
    "AdaSGD": oa.adasgd,
    "SGD": optax.sgd,
    "AdaGrad": optax.adagrad,
    "Adam": optax.adam,
    "DoG": optax.contrib.dog,
}
# A learning rate is good if its quantile is within this factor of the best of all.
GOOD = 3


class Case(NamedTuple):
    problem: oa.Problem
    oracle: oa.oracles.Oracle
    runs: int
    steps: int

    def sweep(self, make_optimizer, grid):
        """The gap of the last iterate at each point of `grid`."""
        return oa.sweep(
            self.problem,
            make_optimizer,
            self.oracle,
            grid,
            runs=self.runs,
            steps=self.steps,
            record_at=self.steps,
            metrics={
                "final gap": lambda w: self.problem.loss(w) - self.problem.minimum
            },
        )

    def tuned_step_size(self):
        """Theorem 5's step size, and whether its constants had to be estimated."""
        problem = self.problem
        noise = self.oracle.guarantee(problem)
        smoothness, start = problem.smoothness, problem.init
        if estimated := noise is None:
            points = early_iterates(problem)
            noise = oa.estimate_constants(problem, self.oracle, points, samples=200)
            smoothness, start = noise.smoothness, points[0]
        gap = float(problem.loss(start)) - problem.minimum
        bound = oa.bounds.tuned_sgd(
            smoothness=smoothness,
            sigma0=noise.sigma0,
            sigma1=noise.sigma1,
            initial_gap=gap,
            steps=self.steps,
            delta=0.01,
            alpha=math.sqrt(gap / smoothness),
        )
        return float(bound.step_size), estimated


def early_iterates(problem):
    """Four points along a run of gradient descent."""
    params, points = problem.init(jax.random.key(0)), []
    gradient = jax.jit(jax.grad(problem.loss))
    for step in range(301):
        if step in (0, 10, 100, 300):
            points.append(params)
        params = optax.tree.add_scale(params, -0.2, gradient(params))
    return points


def digits_network():
    images, labels = datasets.load_digits(return_X_y=True)
    model = linen.Sequential([linen.Dense(16), linen.tanh, linen.Dense(10)])

    def loss(params, batch):
        logits = model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def init(key):
        return model.init(key, images[:1])

    return oa.Problem.from_data(loss, init, (images / 16, labels), minimum=0.0)


def keep(run, label, swept):
    """Saves a sweep, and returns its 99% quantiles."""
    for index, results in enumerate(swept):
        run.keep(f"{label}-{index}", results)
    return np.array([tail(results, "final gap")[0] for results in swept])


def learning_rates(run, title, case, names, top, bottom):
    """Draws one problem's column, and returns each optimizer's best learning rate."""
    rates = np.logspace(-4, 2, run.pick(13, 2))
    quantiles = {}
    for name in names:
        swept = case.sweep(OPTIMIZERS[name], {"learning_rate": rates})
        quantiles[name] = keep(run, f"{title}-{name}", swept)
        oa.report.plot_sweep(swept, "final gap", q=0.99, label=name, ax=top)
        # Only an infinite gap, that of a diverged run, exceeds the largest float.
        lost = np.array([r.exceedance("final gap", np.finfo(float).max) for r in swept])
        bottom.semilogx(rates, lost[:, 0, 0], ".-", label=name)
        bottom.fill_between(rates, lost[:, 1, 0], lost[:, 2, 0], alpha=0.25)
        run.note(
            problem=title,
            optimizer=name,
            diverges_at=list(rates[lost[:, 0, 0] > 0][:1]),
        )
    least = min(each.min() for each in quantiles.values())
    for name, each in quantiles.items():
        good = list(rates[each <= GOOD * least])
        best = {"best_rate": rates[each.argmin()], "best": each.min()}
        run.note(problem=title, optimizer=name, **best, good_rates=good)

    step_size, estimated = case.tuned_step_size()
    run.note(problem=title, theorem_5_step_size=step_size, estimated=estimated)
    for ax in (top, bottom):
        ax.axvline(step_size, color="black", linestyle=":", label="Theorem 5's step")
    caption = f"{title}\n(Theorem 5 from estimates)" if estimated else title
    top.set(title=caption, xlabel="", ylim=(least / 2, least * 1e5))
    top.get_legend().remove()
    bottom.set(xlabel="learning rate", ylabel="share diverged", ylim=(-0.05, 1.05))
    return {name: rates[each.argmin()] for name, each in quantiles.items()}


def gamma_and_scale(run, cases, best):
    """The effect of gamma, and of multiplying the loss with all else fixed."""
    figure, (left, right) = panels(1, 2, height=4.4)
    gammas = np.logspace(-6, 4, run.pick(11, 2))
    scales = np.logspace(-6, 6, run.pick(13, 2))
    for title, case in cases.items():
        grid = {"gamma": gammas, "learning_rate": [best[title]["AdaSGD"]]}
        swept = case.sweep(oa.adasgd, grid)
        run.note(
            problem=title,
            gammas=list(gammas),
            gap=list(keep(run, f"{title}-gamma", swept)),
        )
        oa.report.plot_sweep(swept, "final gap", q=0.99, label=title, ax=left)
    left.set_title("AdaSGD's gamma, at the best learning rate")
    for text, title in zip(left.get_legend().get_texts(), cases, strict=False):
        text.set_text(title)

    title, case = next(iter(cases.items()))
    for name, rate in best[title].items():
        # Multiplying the loss multiplies its gradients. The gap is measured unscaled.
        def make(loss_scale, name=name, rate=rate):
            return optax.chain(optax.scale(loss_scale), OPTIMIZERS[name](float(rate)))

        swept = case.sweep(make, {"loss_scale": scales})
        run.note(
            optimizer=name,
            scales=list(scales),
            gap=list(keep(run, f"scale-{name}", swept)),
        )
        oa.report.plot_sweep(swept, "final gap", q=0.99, label=name, ax=right)
    right.set(title=f"Rescaling the loss: {title}", ylim=(1e-3, 1e3))
    run.save(figure, "_gamma_scale")


def main(argv=None):
    run = Experiment("tuning", __doc__, argv)
    runs, steps = run.pick(2048, 384), run.pick(1000, 5)
    cases = {
        "quadratic": Case(
            reference_quadratic(), oa.oracles.signs(1.0, 0.5), runs, steps
        ),
        "diabetes": Case(diabetes(), oa.oracles.minibatch(8), runs, steps),
        "digits network": Case(
            digits_network(), oa.oracles.minibatch(16), 384, run.pick(400, 2)
        ),
    }
    figure, axes = panels(2, 3, height=3, sharex="col", height_ratios=[2, 1])
    best = {}
    for (title, case), column in zip(cases.items(), axes.T, strict=True):
        names = (
            list(OPTIMIZERS) if title == "quadratic" or not run.quick else ["AdaSGD"]
        )
        best[title] = learning_rates(run, title, case, names, *column)
    legend_below(figure, axes[1, 0], columns=6)
    run.save(figure)
    if run.quick:
        cases, best = {"diabetes": cases["diabetes"]}, {"diabetes": best["diabetes"]}
    gamma_and_scale(run, cases, best)


if __name__ == "__main__":
    main()

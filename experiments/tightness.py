"""How far are the paper's bounds and the sharp ones above the worst that can happen?"""

import hostile
import jax
import numpy as np
from common import (
    Experiment,
    breast_cancer,
    diabetes,
    legend_below,
    panels,
    reference_quadratic,
    tail,
)

import optax_adasgd as oa

CHOSEN = {"learning_rate": 1.0, "gamma": 1.0}
DELTA = 0.01
TITLES = {
    "mean_sq_grad_norm": "mean squared gradient norm",
    "max_gap": "largest excess loss",
    "averaged_gap": "excess loss of the averaged iterate",
    "max_distance": "largest distance to the minimizer",
}
MARKERS = {"measured": "o", "hostile": "^", "sharp": "s", "paper": "x"}
KINDS = {
    "measured": "measured",
    "hostile": "worst hostile problem",
    "sharp": "sharp bound",
    "paper": "the paper's bound",
}


def worst_hostile(run, facts, steps):
    """The largest quantile of each metric over problems with these constants.

    A first pass picks a problem for each metric, and new runs measure that one. The
    largest of many noisy quantiles would be too high.
    """
    known = (facts[name] for name in ("smoothness", "initial_gap", "initial_distance"))
    problems = hostile.instances(*known, [0.03, 1, 30], [0.003, 0.03, 0.2, 0.5])
    options = {"sigma0": facts["sigma0"], "sigma1": facts["sigma1"], "steps": steps}

    def quantiles(problems, runs, seed):
        found = hostile.run(problems, **options, **CHOSEN, runs=runs, seed=seed)
        return np.quantile(list(found.values()), 1 - DELTA, axis=-1)

    picked = quantiles(problems, run.pick(600, 20), seed=0).argmax(1)
    again = quantiles(problems[:, picked], run.pick(20_000, 20), seed=1)
    return dict(zip(hostile.METRICS, np.diag(again), strict=True))


def bounded(sigma1):
    """Random signs that declare only their length, as the hostile problems do."""

    def signs(key, d):
        return jax.random.rademacher(key, (d,), float) / d**0.5

    return oa.oracles.additive(signs, 1.0, sigma1, noise="bounded")


def side_by_side(run, axes):
    quadratic = reference_quadratic()
    cases = {
        "sigma1 = 0": (quadratic, bounded(0.0)),
        "sigma1 = 0.5": (quadratic, bounded(0.5)),
        "sigma1 = 2": (quadratic, bounded(2.0)),
        "signs, sigma1 = 0.5": (quadratic, oa.oracles.signs(1.0, 0.5)),
        "Gaussian, sigma1 = 0.5": (quadratic, oa.oracles.gaussian(1.0, 0.5)),
        "breast cancer": (breast_cancer(), oa.oracles.minibatch(8)),
        "diabetes": (diabetes(), oa.oracles.minibatch(8)),
    }
    size = {"runs": run.pick(4096, 384), "steps": run.pick(1000, 20)}
    for index, name in enumerate(list(cases)[: run.pick(None, 1)]):
        report = oa.check_bounds(*cases[name], **CHOSEN, delta=DELTA, **size)
        run.keep(f"bounds-{index}", report.results)
        # Hostile noise meets the sure bound alone, not a tail's or a batch's promise.
        shown = name.replace("sigma1", r"$\sigma_1$")
        facts, worst = report.results.settings["check"], {}
        if name.startswith("sigma1"):
            worst = worst_hostile(run, facts, size["steps"])
        for ax, sharp, paper in zip(
            axes, report.sharp_checks, report.checks, strict=True
        ):
            found = {"measured": sharp.quantile.value[-1]}
            if worst:
                found["hostile"] = worst[sharp.metric]
            found |= {"sharp": sharp.bound[-1], "paper": paper.bound[-1]}
            about = {"verdict": report.verdict, "theorem": sharp.given_by[-1]}
            run.note(case=name, metric=sharp.metric, **about, **found)
            for kind, value in found.items():
                height = np.log10(value / found["measured"])
                color = f"C{list(MARKERS).index(kind)}"
                label = KINDS[kind] if index == 0 else None
                ax.plot(height, shown, MARKERS[kind], color=color, label=label)
            ax.set_title(TITLES[sharp.metric], fontsize="medium")
    for ax in axes:
        ax.set_xscale("symlog", linthresh=2, linscale=1)
        ax.set_xticks(ticks := [0, 1, 2, 5, 10, 20, 50], map(str, ticks))
        ax.set(xlim=(-0.2, 100), xlabel="decades above the measured 99% quantile")
        ax.invert_yaxis()


def against_the_batch(run, axes):
    problem, sizes = breast_cancer(), run.pick([1, 8, 64, 512], [8])
    size = {"runs": run.pick(1024, 384), "steps": run.pick(500, 5)}
    rows = []
    for batch in sizes:
        oracle = oa.oracles.minibatch(batch)
        report = oa.check_bounds(problem, oracle, **CHOSEN, delta=DELTA, **size)
        checks = report.sharp_checks[0], report.sharp_checks[2]
        rows.append([(c.bound[-1], c.quantile.value[-1]) for c in checks])
        run.note(batch_size=batch, bound_and_measured=rows[-1])
    for ax, check, lines in zip(
        axes, checks, np.transpose(rows, (1, 2, 0)), strict=True
    ):
        for kind, values in zip(("sharp", "measured"), lines, strict=True):
            color = f"C{list(MARKERS).index(kind)}"
            ax.loglog(sizes, values, MARKERS[kind] + "-", color=color)
        ax.set(xlabel="batch size", xticks=sizes, xticklabels=sizes)
        ax.set_title(f"breast cancer:\n{TITLES[check.metric]}", fontsize="medium")


def with_the_same_constants(run):
    """How badly can another problem do that has all the constants of the demo's?

    Each is a quadratic in one dimension whose rows have the gradients b w + v and
    b w - v, where v is the root mean square of the demo's noise.
    """
    size = {"runs": run.pick(4096, 384), "steps": run.pick(500, 5)}
    oracle = oa.oracles.minibatch(8)
    demo = oa.check_bounds(breast_cancer(), oracle, **CHOSEN, delta=DELTA, **size)
    facts, metric = demo.results.settings["check"], "mean_sq_grad_norm"
    b, (v, _) = facts["smoothness"], facts["variance"]["rms"]
    start = min(np.sqrt(2 * facts["initial_gap"] / b), facts["initial_distance"])
    problem = oa.Problem.from_data(
        lambda w, rows: b * w**2 / 2 + w * rows.mean(), start, np.array([v, -v])
    )
    other = oa.simulate(problem, oa.adasgd(**CHOSEN), oracle, **size, metrics=metric)
    real, worse = (tail(each, metric)[0] for each in (demo.results, other))
    run.note(demo=real, same_constants=worse, ratio=worse / real)


def at_the_default_gamma(run):
    """The sharp bound on the gradients over their quantile, at gamma = 1 and 1e-6."""
    quadratic = reference_quadratic()
    cases = {
        "sphere": (quadratic, oa.oracles.sphere(1.0)),
        "Gaussian": (quadratic, oa.oracles.gaussian(1.0)),
        "Gaussian, sigma1 = 0.5": (quadratic, oa.oracles.gaussian(1.0, 0.5)),
        "breast cancer": (breast_cancer(), oa.oracles.minibatch(8)),
    }
    size = {"runs": run.pick(4096, 384), "steps": run.pick(1000, 5)}
    for name in run.pick(cases, ["sphere"]):
        for gamma in (1.0, 1e-6):
            chosen = {**CHOSEN, "gamma": gamma}
            report = oa.check_bounds(*cases[name], **chosen, delta=DELTA, **size)
            ratios = {
                each.metric: each.bound[-1] / each.quantile.value[-1]
                for each in report.sharp_checks
            }
            measured = report.sharp_checks[0].quantile.value[-1]
            run.note(case=name, gamma=gamma, measured=measured, **ratios)


def main(argv=None):
    run = Experiment("tightness", __doc__, argv)
    figure, axes = panels(3, 2, height=2.9)
    side_by_side(run, axes[:2].ravel())
    against_the_batch(run, axes[2])
    with_the_same_constants(run)
    at_the_default_gamma(run)
    legend_below(figure, axes[0, 0])
    for ax in axes.ravel():
        ax.grid(alpha=0.3)
    run.save(figure)


if __name__ == "__main__":
    main()

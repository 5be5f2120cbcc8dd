"""How far is each theorem above the measured quantile, and which lemma loses most?"""

import numpy as np
from common import Experiment, diabetes, panels, reference_quadratic

import optax_adasgd as oa


def dots(ax, rows, label, color):
    """Draws (name, value, lower, upper) rows, with the names down the y axis."""
    names, value, lower, upper = zip(*rows, strict=True)
    ax.hlines(names, lower, upper, color=color, alpha=0.4, linewidth=6)
    ax.semilogx(value, names, "o", color=color, label=label, markersize=5)


def main(argv=None):
    run = Experiment("tightness", __doc__, argv)
    signs = oa.oracles.signs(1.0, 0.5)
    cases = {
        "quadratic, bounded": (reference_quadratic(), signs),
        "quadratic, sigma1 = 0": (reference_quadratic(), oa.oracles.signs(1.0)),
        "quadratic, Gaussian": (reference_quadratic(), oa.oracles.gaussian(1.0, 0.5)),
        "ripple, bounded": (oa.problems.ripple(np.linspace(-8, 8, 16)), signs),
        "diabetes, minibatch": (diabetes(), oa.oracles.minibatch(8)),
    }
    size = {"runs": run.pick(4096, 384), "steps": run.pick(1000, 20)}
    options = {"learning_rate": 1.0, "gamma": 1.0, "delta": 0.01, "alpha": 1.0, **size}
    figure, (left, right) = panels(1, 2, height=6)
    for index, name in enumerate(list(cases)[: run.pick(None, 1)]):
        report = oa.check_bounds(*cases[name], **options)
        run.keep(f"bounds-{index}", report.results)
        rows = []
        for check in report.checks:
            metric = check.metric.removeprefix("tuned_sgd/")
            value, lower, upper = (check.bound[-1] / q[-1] for q in check.quantile)
            rows.append((f"Thm {check.theorem} {metric}", value, upper, lower))
        run.note(
            case=name, holds=report.holds, bound_over_quantile=[r[:2] for r in rows]
        )
        dots(left, rows, name, f"C{index}")

        lemmas = oa.check_lemmas(*cases[name], **options)
        run.keep(f"lemmas-{index}", lemmas.results)
        slack = {c.name: 1 / c.tightest for c in lemmas.checks if c.tightest > 0}
        run.note(case=name, holds=lemmas.holds, right_over_left=list(slack.items()))
        right.semilogx(
            slack.values(), list(slack), "o", color=f"C{index}", markersize=5
        )
    left.set(xlabel="bound / 99% quantile", title="Theorems")
    right.set(xlabel="right side / left side, tightest run", title="Lemmas")
    for ax in (left, right):
        ax.invert_yaxis()
        ax.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    run.save(figure)


if __name__ == "__main__":
    main()

"""How far does a small gamma carry AdaSGD from the minimizer (Appendix B)?"""

import math

import jax.numpy as jnp
import numpy as np
from common import Experiment, panels

import optax_adasgd as oa


class Spiked:
    """Whether a run has met a spike, the only noise that is positive."""

    def init(self, problem, params):
        return False

    def update(self, state, problem, step):
        return state | jnp.any(step.stochastic_gradient > step.gradient)

    def value(self, state, problem, params, steps):
        return state


def main(argv=None):
    run = Experiment("lower_bound", __doc__, argv)
    ratios = np.logspace(-1, 4, run.pick(16, 3))
    figure, (left, right) = panels(1, 2, height=4.4)
    for index, steps in enumerate(run.pick([100, 10_000], [100])):
        swept = oa.sweep(
            oa.problems.lower_bound(1.0, steps),
            oa.adasgd,
            oa.oracles.spike(1.0, steps),
            {"gamma": 1 / ratios, "learning_rate": [1.0]},
            runs=run.pick(8192, 512),
            steps=steps,
            record_at=steps,
            metrics={"position": lambda w: w[0], "spiked": Spiked()},
        )
        calm = swept[0]["spiked"][:, 0] == 0
        reached, promised, often = [], [], []
        for point, results in zip(swept.points, swept, strict=True):
            run.keep(f"{steps}-{point['gamma']:.3g}", results)
            bound = oa.bounds.lower_bound(sigma=1.0, gamma=point["gamma"], steps=steps)
            reached.append(results["position"][calm, 0].min())
            promised.append(bound.max_distance)
            often.append(np.ravel(results.exceedance("position", bound.max_distance)))
        share, low, high = 1 - np.ravel(swept[0].exceedance("spiked", 0))[[0, 2, 1]]
        excess, (often, lower, upper) = (
            np.divide(reached, promised),
            np.transpose(often),
        )
        run.note(
            steps=steps,
            no_spike=[share, low, high],
            reached_over_bound=[excess.min(), excess.max()],
            farthest_over_sqrt_t=max(reached) / math.sqrt(steps),
            share_above_bound=[often.min(), often.max()],
        )
        color, name = f"C{index}", f"T = {steps:,}"
        left.loglog(ratios, reached, ".-", color=color, label=f"{name}, no spike")
        left.loglog(ratios, promised, "--", color=color, label=f"{name}, lower bound")
        left.axhline(
            math.sqrt(steps), color=color, linestyle=":", label=rf"$\sqrt{{{steps}}}$"
        )
        right.semilogx(ratios, often, ".-", color=color, label=name)
        right.fill_between(ratios, lower, upper, color=color, alpha=0.25)
    right.axhline(1 / math.e, color="black", linestyle=":", label="1/e")
    left.set(ylabel="distance of the last iterate", title="How far")
    right.set(ylabel="share of runs beyond the bound", title="How often", ylim=(0, 1))
    for ax in (left, right):
        ax.set_xlabel(r"$\sigma_0 / \gamma$")
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False
        )
        ax.grid(alpha=0.3)
    run.save(figure)


if __name__ == "__main__":
    main()

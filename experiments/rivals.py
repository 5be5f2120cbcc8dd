"""What does a misjudged smoothness cost AdaSGD, and the methods that must know it?"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import Experiment, legend_below, panels, reference_quadratic

import optax_adasgd as oa

SIGMA = 1.0  # The root mean square of the noise, which every method is told.
ORACLE, METRIC = oa.oracles.gaussian(2**0.5 * SIGMA), "squared gradient"
# Ghadimi and Lan's runs, and the share of each one's gradients that goes to judging it.
CANDIDATES, JUDGING = 4, 0.2


def tunings(gap, steps):
    """Each method, as a function of the smoothness that it believes in."""

    def distance(smoothness):
        return jnp.sqrt(2 * gap / smoothness)

    def sgd(smoothness):
        return optax.sgd(
            jnp.minimum(1 / smoothness, distance(smoothness) / SIGMA / steps**0.5)
        )

    def delayed(smoothness):
        # Its first step, learning_rate / gamma, must be short beside 1 / smoothness.
        rate = distance(smoothness)
        return oa.delayed_adasgd(rate, gamma=2 * smoothness * rate)

    return {
        "AdaSGD": lambda smoothness: oa.adasgd(distance(smoothness)),
        "delayed AdaSGD": delayed,
        "SGD": sgd,
    }


def best_of(squares, dimension, samples, generator):
    """The true squared gradient of the candidate whose sampled one is the smallest."""
    # The mean of Gaussian gradients is Gaussian, so it is drawn here in one piece.
    variance = SIGMA**2 / dimension / samples
    is_finite = squares < 1e12
    centre = np.where(is_finite, squares, 0) / variance
    judged = np.where(
        is_finite, generator.noncentral_chisquare(dimension, centre), np.inf
    )
    return squares[np.arange(len(squares)), judged.argmin(1)]


def outcomes(run, label, problem, factors):
    """By method, the squared gradient at the point that it returns: (factors, runs)."""
    runs, budget = run.pick(2000, 384), run.pick(4000, 40)
    gap = float(problem.loss(problem.init))
    grid = {"smoothness": problem.smoothness * factors}

    def squared_gradient(w):
        return jnp.sum(jax.grad(problem.loss)(w) ** 2)

    def sweep(method, runs, steps):
        options = {"runs": runs, "steps": steps, "record_at": steps}
        make = tunings(gap, steps)[method]
        swept = oa.sweep(
            problem, make, ORACLE, grid, **options, metrics={METRIC: squared_gradient}
        )
        run.keep(f"{label}-{method}-{steps}", swept[len(swept) // 2])
        return np.array([results[METRIC][:, 0] for results in swept], float)

    found = {method: sweep(method, runs, budget) for method in tunings(gap, budget)}
    samples = round(JUDGING * budget / CANDIDATES)
    short = sweep("SGD", runs * CANDIDATES, budget // CANDIDATES - samples)
    generator, size = np.random.default_rng(0), problem.init.size
    found[f"best of {CANDIDATES} SGD"] = np.array(
        [best_of(each.reshape(runs, -1), size, samples, generator) for each in short]
    )
    return found


def main(argv=None):
    run = Experiment("rivals", __doc__, argv)
    factors = run.pick(np.logspace(-3, 3, 7), np.array([1e-3, 1]))
    problems = {
        "quadratic": reference_quadratic(),
        "ripple": oa.problems.ripple(np.linspace(-8, 8, 16)),
    }
    figure, axes = panels(1, 2, height=4)
    for ax, name in zip(axes, run.pick(problems, ["quadratic"]), strict=False):
        for method, squares in outcomes(run, name, problems[name], factors).items():
            tail = np.quantile(squares, 0.99, axis=1, method="inverted_cdf")
            run.note(problem=name, method=method, quantiles=tail.tolist())
            is_shown = tail < 1e12
            shown = np.where(is_shown, tail, np.nan)
            (line,) = ax.loglog(factors, shown, ".-", label=method)
            at_top = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            for factor in factors[~is_shown]:
                ax.plot(factor, 1, "^", color=line.get_color(), **at_top)
        ax.set(title=name, xlabel="believed smoothness / true smoothness")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("99% quantile of the squared gradient norm")
    axes[0].plot([], [], "^", color="gray", label="diverged")
    legend_below(figure, axes[0])
    run.save(figure)


if __name__ == "__main__":
    main()

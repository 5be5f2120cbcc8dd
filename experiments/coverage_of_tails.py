"""How often does the 95% interval of `rare_tail` hold the true quantile?"""

import numpy as np
from common import Experiment, panels
from exact_laws import LAWS

import optax_adasgd as oa


def main(argv=None):
    run = Experiment("coverage_of_tails", __doc__, argv)
    seeds, deltas = run.pick(30, 2), run.pick([1e-6, 1e-9, 1e-12], [1e-2])
    figure, axes = panels(1, len(LAWS), height=3, sharey=True)
    for ax, name in zip(axes, run.pick(LAWS, ["chi-squared"]), strict=False):
        law = LAWS[name]
        tails = [
            oa.rare_tail(*law.job, steps=law.steps, delta=deltas[-1], seed=seed)
            for seed in range(seeds)
        ]
        run.keep(name, tails[0])
        for delta in deltas:
            found = [tail.quantile(delta) for tail in tails]
            errors = np.array([law.error(each.value, delta) for each in found])
            run.note(
                law=name,
                delta=delta,
                covered=sum(law.covers(each, delta) for each in found),
                seeds=seeds,
                worst_factor=10 ** np.abs(errors).max(),
            )
            x = -np.log10(delta) + np.linspace(-0.7, 0.7, seeds)
            ax.plot(x, 10**errors, ".", color="C0")
        ax.set(title=name, xlabel="log10(1 / delta)", xticks=-np.log10(deltas))
        ax.grid(alpha=0.3)
    axes[0].set(ylabel="true probability / delta", ylim=(0.5, 2))
    run.save(figure)


if __name__ == "__main__":
    main()

"""How often does the 95% interval of `rare_tail` hold the true quantile?"""

import warnings

import exact_laws
import numpy as np
from common import Experiment, panels

import optax_adasgd as oa

# The degrees of freedom and the number of steps of each sum of Student t draws.
HEAVY = [(3, 20), (3, 200), (5, 50), (7, 200), (10, 20), (10, 200)]


def coverage(run, name, law, deltas, seeds):
    """Returns the blind spot, and log10(true probability / delta) by delta and seed."""
    tails = [
        oa.rare_tail(*law.job, steps=law.steps, delta=deltas[-1], seed=seed)
        for seed in range(seeds)
    ]
    run.keep(name, tails[0])
    errors = []
    for delta in deltas:
        found = [tail.quantile(delta) for tail in tails]
        errors.append([law.error(each.value, delta) for each in found])
        run.note(
            law=name,
            delta=delta,
            covered=sum(law.covers(each, delta) for each in found),
            left_open=sum(bool(each.upper == np.inf) for each in found),
            seeds=seeds,
            worst_factor=10 ** np.abs(errors[-1]).max(),
        )
    return tails[0].blind_spot, np.array(errors)


def draw(ax, name, deltas, errors):
    places = -np.log10(deltas)
    for place, own in zip(places, errors, strict=True):
        ax.plot(place + np.linspace(-0.7, 0.7, len(own)), 10**own, ".", color="C0")
    ax.set_xticks(places, [f"1 in $10^{{{place:.0f}}}$" for place in places])
    ax.set(title=name, ylim=(0.5, 2))
    ax.grid(alpha=0.3)


def separate_failure(run, name, failure, seeds):
    """Counts the intervals that are closed below the truth."""
    options = {"steps": failure.steps, "delta": 1e-6, **run.pick({}, {"moves": 1})}
    tails = (oa.rare_tail(*failure.job, **options, seed=seed) for seed in range(seeds))
    ends = np.array([tail.quantile(1e-6).upper for tail in tails])
    run.note(
        failure=name,
        truth=failure.truth,
        closed_below=list(ends[ends < failure.truth]),
        left_open=int(np.sum(ends == np.inf)),
        seeds=seeds,
    )


def main(argv=None):
    run = Experiment("coverage_of_tails", __doc__, argv)
    seeds, laws = run.pick(20, 1), {**exact_laws.EPOCH_LAWS, **exact_laws.LAWS}
    figure, axes = panels(2, 3, height=2.6, sharey=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no upper end is claimed")
        for ax, name in zip(axes.flat, run.pick(laws, ["chi-squared"]), strict=False):
            deltas = [1e-6, 1e-9, 1e-12] if name in exact_laws.LAWS else [1e-6]
            deltas = run.pick(deltas, [1e-2])
            blind_spot, errors = coverage(run, name, laws[name], deltas, seeds)
            draw(ax, name, deltas, errors)
        for df, steps in run.pick(HEAVY, []):
            law, name = (
                exact_laws.sum_of_t_draws(df, steps),
                f"{steps} t draws, df {df}",
            )
            coverage(run, name, law, [1e-9, 1e-12], seeds=10)
        failures = {
            "bad start": exact_laws.bad_start(2 * blind_spot),
            "one bad row": exact_laws.one_bad_row(2 * blind_spot),
            "dying ReLUs": exact_laws.dying_relus(),
        }
        for name in run.pick(failures, ["bad start"]):
            separate_failure(run, name, failures[name], seeds)
    figure.supylabel(r"true probability at the estimate, over $\delta$")
    run.save(figure)


if __name__ == "__main__":
    main()

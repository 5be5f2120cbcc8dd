"""How often does the 95% interval of `rare_tail` hold the true quantile?"""

import warnings

import exact_laws
import numpy as np
from common import Experiment, panels

import optax_adasgd as oa


def coverage(run, name, law, deltas, seeds, ax):
    """Returns the blind spot."""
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
            covered=sum(law.covers(x, delta) for x in found if x.upper < np.inf),
            closed=sum(bool(each.upper < np.inf) for each in found),
            seeds=seeds,
            worst_factor=10 ** np.abs(errors).max(),
        )
        x = -np.log10(delta) + np.linspace(-0.7, 0.7, seeds)
        ax.plot(x, 10**errors, ".", color="C0")
    ax.set_xticks(-np.log10(deltas), [f"1 in {1 / delta:.0e}" for delta in deltas])
    ax.set(title=name, ylim=(0.5, 2))
    ax.grid(alpha=0.3)
    return tails[0].blind_spot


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
            blind_spot = coverage(run, name, laws[name], deltas, seeds, ax)
        failures = {
            "bad start": exact_laws.bad_start(2 * blind_spot),
            "one bad row": exact_laws.one_bad_row(2 * blind_spot),
            "dying ReLUs": exact_laws.dying_relus(),
        }
        for name in run.pick(failures, ["bad start"]):
            separate_failure(run, name, failures[name], seeds)
    figure.supylabel("true probability / delta")
    run.save(figure)


if __name__ == "__main__":
    main()

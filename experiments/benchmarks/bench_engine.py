"""The engine beside plain JAX, NumPy and Numba."""

import dataclasses

import baselines
import numpy as np
from baselines import Job, engine
from numba_baseline import plain_numba
from scipy import stats
from timing import is_quick, print_row, race

# The chance that any comparison of equal distributions fails; there are at most 40.
FALSE_ALARM = 1e-3


def same_distribution(ours, theirs):
    """A Kolmogorov-Smirnov test of each metric."""
    # To five digits, since a maximum that stays at its start differs only by rounding.
    rounded = np.vectorize(lambda x: float(f"{x:.5g}"))
    test = stats.ks_2samp(rounded(ours), rounded(theirs), method="asymp")
    return bool(np.all(test.pvalue > FALSE_ALARM / 40))


def jobs():
    rows = baselines.cancer()
    return [
        Job("reference, signs", "signs", 16, 4096, 50_000),
        Job("reference, sphere", "sphere", 16, 4096, 15_000),
        Job("dimension 256", "signs", 256, 1024, 10_000),
        Job("logistic, minibatch", "minibatch", 30, 1024, 1500, rows=rows),
    ]


def main(argv=None):
    quick, chosen = is_quick(__doc__, argv), jobs()
    if quick:
        chosen = [dataclasses.replace(chosen[0], runs=512, steps=20, all_metrics=True)]
    makers = {
        "engine": engine,
        "plain JAX": baselines.plain_jax,
        "NumPy": baselines.plain_numpy,
        "Numba": plain_numba,
    }
    others = list(makers)[1:]
    print_row("job", "engine, M steps/s", *(f"times {o}" for o in others), "compile s")
    for job in chosen:
        # Plain JAX and NumPy would take minutes, so their rates come from fewer steps.
        short = dataclasses.replace(job, steps=max(job.steps // 16, 20))
        sized = {"engine": job, "plain JAX": short, "NumPy": short, "Numba": job}
        contenders = {name: make(sized[name]) for name, make in makers.items()}
        seconds, setup, results = race(contenders, repeats=1 if quick else 3)
        rates = {name: job.runs * sized[name].steps / seconds[name] for name in makers}
        for name in others:
            ours = results["engine"] if sized[name] is job else engine(short)(0)
            if not same_distribution(ours, results[name]):
                raise SystemExit(f"{name} and the engine disagree on {job.name}.")
        print_row(
            job.name,
            f"{rates['engine'] / 1e6:.3g}",
            *(f"{rates['engine'] / rates[name]:.1f}" for name in others),
            " / ".join(
                f"{setup[name]:.1f}" for name in ("engine", "plain JAX", "Numba")
            ),
        )
    print("Compile times are engine / plain JAX / Numba. All distributions agree.")


if __name__ == "__main__":
    main()

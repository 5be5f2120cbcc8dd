"""Networks as problems: the engine beside plain JAX and a Python loop over seeds."""

import dataclasses

import jax
import networks
from scipy import stats
from timing import is_quick, print_row, race

NAMES = ("dense 64-16-10", "LeNet", "transformer")
PEERS = ("plain JAX", "a Python loop")
# The chance that any comparison of equal distributions fails; there are 6.
FALSE_ALARM = 1e-3


def compare(name, job, repeats):
    # The loop makes its runs one after the other, so a few give its rate.
    few = dataclasses.replace(job, runs=min(job.runs, 4))
    contenders = {
        "engine": networks.engine(job),
        "plain JAX": networks.plain_jax(job),
        "a Python loop": networks.python_loop(few),
    }
    seconds, _, losses = race(contenders, repeats)
    jax.clear_caches()
    for peer in PEERS:
        if stats.ks_2samp(losses["engine"], losses[peer]).pvalue < FALSE_ALARM / 6:
            raise SystemExit(f"The engine and {peer} disagree on {name}.")
    per_run = {who: seconds[who] / len(losses[who]) for who in contenders}
    speedups = (f"{per_run[peer] / per_run['engine']:.1f}" for peer in PEERS)
    print_row(name, f"{job.runs:,}", f"{job.steps:,}", *speedups)


def main(argv=None):
    quick = is_quick(__doc__, argv)
    print_row("network", "runs", "steps", *(f"speedup over {peer}" for peer in PEERS))
    for name in NAMES[: 1 if quick else None]:
        job = networks.JOBS[name]()
        if quick:
            job = dataclasses.replace(job, runs=4, steps=2)
        compare(name, job, repeats=1 if quick else 3)


if __name__ == "__main__":
    main()

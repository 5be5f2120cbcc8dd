"""The same networks as a user's own loops and as problems."""

import dataclasses

import networks
from scipy import stats
from timing import is_quick, print_row, race

NAMES = ("dense 64-16-10", "two convolutions", "BatchNorm and dropout")
# The chance that any comparison of equal distributions fails.
FALSE_ALARM = 1e-3


def main(argv=None):
    quick = is_quick(__doc__, argv)
    print_row("job", "runs x steps", "seconds as a loop", "times the problem's speed")
    for name in NAMES[: 1 if quick else None]:
        job = networks.JOBS[name]()
        job = dataclasses.replace(job, runs=4, steps=2) if quick else job
        both = {
            "loop": networks.engine(job, loop=True),
            "problem": networks.engine(job),
        }
        seconds, _, losses = race(both, 1 if quick else 5)
        if stats.ks_2samp(*losses.values()).pvalue < FALSE_ALARM / len(NAMES):
            raise SystemExit(f"The loop and the problem disagree on {name}.")
        ratio = seconds["problem"] / seconds["loop"]
        size = f"{job.runs} x {job.steps}"
        print_row(name, size, f"{seconds['loop']:.1f}", f"{ratio:.2f}")


if __name__ == "__main__":
    main()

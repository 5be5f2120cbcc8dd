"""Time and peak memory of the reference job as it grows, each in a new process."""

import subprocess
import sys

from timing import is_quick, print_row

JOB = """
import resource, sys, time
import numpy as np
import optax_adasgd as oa

runs, steps = map(int, sys.argv[1:])
problem = oa.problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16))
job = problem, oa.adasgd(1.0, 1.0), oa.oracles.signs(1.0, 0.5)
oa.simulate(*job, runs=runs, steps=1, metrics="mean_sq_grad_norm")  # Compiles it.
began = time.perf_counter()
oa.simulate(*job, runs=runs, steps=steps, metrics="mean_sq_grad_norm", record_at=steps)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.perf_counter() - began, peak * (1 if sys.platform == "darwin" else 1024))
"""


def main(argv=None):
    sizes = [(100_000, 1000), (1_000_000, 1000), (100_000, 10_000)]
    if is_quick(__doc__, argv):
        sizes = [(64, 10)]
    print_row("runs", "steps", "seconds", "peak MB", "time ratio", "memory ratio")
    first = None
    for runs, steps in sizes:
        command = [sys.executable, "-c", JOB, str(runs), str(steps)]
        seconds, peak = map(float, subprocess.check_output(command).split())
        first = first or (seconds, peak)
        ratios = f"{seconds / first[0]:.1f}", f"{peak / first[1]:.2f}"
        print_row(
            f"{runs:,}", f"{steps:,}", f"{seconds:.1f}", f"{peak / 1e6:.0f}", *ratios
        )


if __name__ == "__main__":
    main()

"""Ordinary training scripts, and sweeps of one, beside plain jit(vmap(scan))."""

import statistics

import numpy as np
import plain_scan
import small_loops
import workloads
from scipy import stats
from timing import is_quick, print_row, race

import optax_adasgd as oa

# The chance that any comparison of equal distributions fails; there are 14.
FALSE_ALARM = 1e-3
# Runs and steps. Each job takes plain JAX at least 2 s, once that has compiled.
SIZES = {
    "validation": (64, 12_000),
    "meta_learning": (256, 250),
    "ppo": (64, 200),
    "language_model": (16, 400),
    "diffusion": (16, 300),
    "adapters": (64, 600),
    "mixed_precision": (16, 600),
    "neural_ode": (8, 800),
    "early_stopping": (64, 1000),
    "shampoo": (16, 1200),
}
RATES, SWEEP = np.geomspace(1e-3, 3e-2, 64, dtype=np.float32), (5, 2000)


def simulated(workload, runs, steps):
    def run(seed):
        size = {"runs": runs, "steps": steps, "record_at": steps, "seed": seed}
        results = oa.simulate(*workload.job(), **size)
        return {name: results[name][:, 0] for name in results.metrics}

    return run


def swept(workload, runs, steps):
    def run(seed):
        size = {"runs": runs, "steps": steps, "record_at": steps, "seed": seed}
        script, loop, oracle = workload
        grid = {"learning_rate": RATES}
        found = oa.sweep(loop, script.make_optimizer, oracle, grid, **size)
        return {"final_loss": np.array([x["final_loss"][:, 0] for x in found])}

    return run


def compare(name, size, ours, peer, repeats):
    """Prints a row, and returns the ratios of the later calls and of the first."""
    seconds, setup, results = race({"engine": ours, "plain": peer}, repeats)
    metric = next(iter(results["engine"]))
    # Points share their noise, so only a run's mean over them is independent.
    by_run = (np.atleast_2d(each[metric]).mean(0) for each in results.values())
    if stats.ttest_ind(*by_run, equal_var=False).pvalue < FALSE_ALARM / 14:
        raise SystemExit(f"Plain JAX and the engine disagree on {name}.")
    later = seconds["plain"] / seconds["engine"]
    first = (seconds["plain"] + setup["plain"]) / (seconds["engine"] + setup["engine"])
    cells = f"{seconds['plain']:.1f}", f"{later:.2f}", f"{first:.2f}"
    print_row(name, f"{size[0]} x {size[1]:,}", *cells)
    return later, first


def main(argv=None):
    quick = is_quick(__doc__, argv)
    print_row("job", "runs x steps", "plain JAX, s", "later calls", "first call")
    ratios, repeats = [], 1 if quick else 3
    for name, full in list(SIZES.items())[: 1 if quick else None]:
        size = (4, 100) if quick else full
        if name == "validation":
            workload = workloads.of_script(small_loops.WithValidation(), name)
        else:
            workload = workloads.load(name)
        peer = plain_scan.many_runs(workload.script, *size)
        later, first = compare(name, size, simulated(workload, *size), peer, repeats)
        # Diffrax's checks are callbacks, so each of the engine's calls is a first one.
        ratios.append(first if name == "neural_ode" else later)
    print_row("geometric mean", "", "", f"{statistics.geometric_mean(ratios):.2f}", "")
    for name, script in [] if quick else small_loops.FORMS.items():
        ours = swept(workloads.of_script(script, name), *SWEEP)
        peer = plain_scan.many_runs(script, *SWEEP, RATES)
        compare(f"sweep of 64 rates, {name}", SWEEP, ours, peer, repeats)


if __name__ == "__main__":
    main()

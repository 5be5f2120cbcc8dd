"""How often `audit` objects to the workloads, as they are and with a fault put in."""

import argparse

import jax
import workloads
from timing import print_row

import optax_adasgd as oa

FAULTS = (1.001, 1.01, 1.1, 2)


def with_a_fault(workload, factor):
    """A loop whose learning rate is `factor` times too large, but only when traced."""
    script = workload.script
    right, wrong = (
        script.make_optimizer(x * script.LEARNING_RATE) for x in (1, factor)
    )

    def optimizer(key):
        return wrong if isinstance(key, jax.core.Tracer) else right

    return oa.Loop(
        lambda key, _: script.init(key, optimizer(key)),
        lambda state, _, batch, key: script.step(state, optimizer(key), batch, key),
        getattr(script, "DATA", None),
        has_aux=True,
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=workloads.NAMES)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--steps", type=int, default=25)
    options = parser.parse_args(argv)
    size = {"steps": options.steps, "runs": 8}
    print_row("workload", "false alarms", "fewest steps reached", "least fault found")
    for name in options.names:
        workload = workloads.load(name)
        job = workload.job()
        reports = [oa.audit(*job, seed=seed, **size) for seed in range(options.seeds)]
        for report in reports:
            if not report.agrees:
                print(report)
        found = (
            f"{factor - 1:.1%}"
            for factor in FAULTS
            if not oa.audit(with_a_fault(workload, factor), None, job[2], **size)
        )
        alarms = sum(not report.agrees for report in reports)
        reached = min(report.reached for report in reports)
        print_row(
            name, f"{alarms} of {len(reports)}", str(reached), next(found, "none")
        )


if __name__ == "__main__":
    main()

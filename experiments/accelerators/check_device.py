"""Checks the library on this machine's GPU or TPU, and times it beside plain JAX.

Each stage is a process of its own, so that it gets the device's whole memory. Their
time limits add up to under 8 minutes.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path[:0] = [str(ROOT), str(ROOT / "experiments" / "benchmarks")]

# The seconds that each stage may take.
STAGES = {
    "agreement": 60,
    "tests": 100,
    "readme": 60,
    "resume": 40,
    "memory": 40,
    "speed": 170,
}


def agreement(rehearsal):
    from optax_adasgd.cli import main

    return main(["device", *(["--runs", "8", "--steps", "3"] if rehearsal else [])])


def tests(rehearsal):
    import pytest

    # Only these files, since others import packages that a user need not have.
    files = ["tests/engine/test_accelerators.py", "tests/optimizers/test_adasgd.py"]
    return pytest.main(["--quiet", "-p", "no:cacheprovider", *files])


def readme(rehearsal):
    from tests import pages

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for _, printed in pages.run(ROOT / "README.md"):
            print(printed, flush=True)


def resume(rehearsal):
    """Stops a job halfway with a real signal, and lets it go on from its files."""
    import numpy as np

    import optax_adasgd as oa

    job = oa.problems.ill_conditioned(), oa.adasgd(1.0), oa.oracles.signs(1.0)
    size = {"runs": 200, "steps": 100_000, "metrics": "mean_sq_grad_norm"}
    shares = []

    def stop_early(share):
        if share > 0.1 and not shares:
            shares.append(share)
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.npz")
        with contextlib.suppress(KeyboardInterrupt):
            oa.simulate(*job, **size, checkpoint=path, progress=stop_early)
        assert list(Path(folder).glob("*.under-way")), "The job has saved no state."
        resumed = oa.simulate(*job, **size, checkpoint=path, progress=shares.append)
    assert shares[1] >= shares[0], "The job has started again."
    unbroken = oa.simulate(*job, **size)
    np.testing.assert_array_equal(resumed[size["metrics"]], unbroken[size["metrics"]])
    print(f"Stopped at {shares[0]:.0%}, the job ends with the bits of an unbroken one.")


def memory(rehearsal):
    """Fills most of the device behind the engine's back, so that its tile fails."""
    from unittest import mock

    import jax
    import jax.numpy as jnp
    import numpy as np

    import optax_adasgd as oa
    from optax_adasgd import _engine
    from optax_adasgd._engine import _memory
    from tests.helpers import failing_in_large_tiles

    def init(key, optimizer):
        return jnp.arange(2**18) + jax.random.uniform(key)

    loop = oa.Loop(init, lambda w, *_: w + 1, loss=lambda w, _: jnp.floor(w[5]))
    job = loop, None, oa.oracles.exact()
    room = _engine.target_of().memory
    runs = int(room) // 2**20
    with contextlib.ExitStack() as stack:
        if rehearsal:
            stack.enter_context(failing_in_large_tiles(runs // 16))
            ballast = []
        else:
            ballast = [jnp.ones(int(room) // 400) for _ in range(85)]
        halved = stack.enter_context(
            mock.patch.object(_memory, "halved_after", wraps=_memory.halved_after)
        )
        results = oa.simulate(*job, runs=runs, steps=3, record_at=3)
    del ballast
    assert halved.called, "Memory did not run out."
    # Adding to a float just below 1 may round it up.
    assert np.isin(results["final_loss"], [8, 9]).all()
    print(f"Memory ran out {halved.call_count} times, and all {runs:,} runs are right.")


def speed(rehearsal):
    import bench_device

    return bench_device.main(["--quick"] if rehearsal else [])


def run_stage(name, rehearsal):
    """Runs one stage in this process, and returns its exit status."""
    context = contextlib.nullcontext()
    if rehearsal:
        from tests.helpers import as_an_accelerator

        context = as_an_accelerator(memory=2**28)
    with context:
        return globals()[name](rehearsal)


def passes(name, rehearsal):
    """Runs one stage in a new process, and prints how it went."""
    print(f"\n== {name}", flush=True)
    command = [sys.executable, __file__, "--within", name]
    command += ["--rehearse"] if rehearsal else []
    environment = {**os.environ, "PYTHONUNBUFFERED": "1"}
    limit = None if rehearsal else STAGES[name]
    began = time.monotonic()
    try:
        done = subprocess.run(command, cwd=ROOT, env=environment, timeout=limit)
        outcome = "FAILED" if done.returncode else "passed"
    except subprocess.TimeoutExpired:
        outcome = "RAN OUT OF TIME"
    print(f"== {name} {outcome} after {time.monotonic() - began:.0f} s", flush=True)
    return outcome == "passed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stages", nargs="*", help=f"some of {list(STAGES)}")
    parser.add_argument(
        "--rehearse", action="store_true", help="treat the CPU as a small accelerator"
    )
    parser.add_argument("--within", choices=STAGES, help="one stage, with no limit")
    args = parser.parse_args()
    if args.within:
        return run_stage(args.within, args.rehearse)
    if not set(args.stages) <= set(STAGES):
        parser.error(f"stages must be among {list(STAGES)}")
    find = "import jax; assert jax.default_backend() != 'cpu'"
    found = subprocess.run([sys.executable, "-c", find], capture_output=True)
    if found.returncode and not args.rehearse:
        return f"{sys.executable} has no JAX that finds an accelerator. See README.md."
    failed = [x for x in args.stages or STAGES if not passes(x, args.rehearse)]
    return f"These stages failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())

"""Stops the job of each verb with SIGINT, SIGTERM and SIGKILL at random moments.

Each job gets the three signals in a random order, and must then end with the bits of an
unbroken job. The work that a signal has cost is the fall in the share done, in seconds
of the unbroken job.
"""

import argparse
import itertools
import random
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

from tests.checkpoints import jobs
from tests.processes import start_python

SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGKILL
# The steps with which a job takes some seconds, by model and verb.
STEPS = {
    "quadratic": dict(zip(jobs.VERBS, [12e6, 6e6, 2e6, 6e6, 12e3], strict=True)),
    "nnx": dict(zip(jobs.VERBS, [1e6, 5e5, 2e5, 5e5, 2e3], strict=True)),
}


def attempt(job, checkpoint, number=None, goal=None, delay=0.0):
    """Runs a job, and signals it `delay` seconds after it has passed the share `goal`.

    Returns the shares that it reported with their times, and its hash if it ended.
    """
    seen, found = [], None
    with start_python("-m", "tests.checkpoints.jobs", *job, checkpoint) as process:
        timer = threading.Timer(delay, process.send_signal, [number])
        for word, value in map(str.split, process.stdout):
            if word == "hash":
                found = value
                continue
            seen.append((time.monotonic(), float(value)))
            if number and float(value) > goal and timer.ident is None:
                timer.start()
        timer.cancel()
        error = process.stderr.read()
    assert process.returncode in (0, -(number or 0)), error
    return seen, found


def lost_seconds(stopped, resumed, seconds):
    """Returns how far a resumed job began behind the stopped one."""
    # The shares that come at once are those of work that was read from the disk.
    moving = (b for a, b in itertools.pairwise(resumed) if b[0] - a[0] > 0.05)
    _, share = next(moving, resumed[-1])
    return max(0.0, stopped[-1][1] - share) * seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", nargs="+", default=jobs.MODELS)
    parser.add_argument("--verbs", nargs="+", default=jobs.VERBS)
    options = parser.parse_args()
    generator, failures = random.Random(options.seed), 0
    for model, verb in itertools.product(options.models, options.verbs):
        job = verb, model, int(STEPS[model][verb])
        seen, wanted = attempt(job, "")
        seconds, numbers = seen[-1][0] - seen[0][0], generator.sample(SIGNALS, 3)
        goals = sorted(generator.uniform(0.05, 0.85) for _ in numbers)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "job")
            attempts = [
                attempt(job, path, number, goal, generator.uniform(0, 0.2))
                for number, goal in zip(numbers, goals, strict=True)
            ]
            attempts.append(attempt(job, path))
            left = [*Path(folder).rglob("*under-way*"), *Path(folder).rglob("*.lock")]
        is_right = attempts[-1][1] == wanted and not left
        failures += not is_right
        losses = [
            f"{number.name} " + ("came too late" if found else f"lost {lost:.1f} s")
            for number, (stopped, found), (resumed, _) in zip(
                numbers, attempts, attempts[1:], strict=False
            )
            for lost in [lost_seconds(stopped, resumed, seconds)]
        ]
        verdict = "same bits" if is_right else "WRONG"
        print(f"{verb}, {model}, {seconds:.0f} s: {', '.join(losses)}; {verdict}")
        sys.stdout.flush()
    sys.exit(failures)


if __name__ == "__main__":
    main()

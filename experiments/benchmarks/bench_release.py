"""This checkout beside an earlier commit, on the jobs of the other benchmarks.

Each version runs in a process of its own, and the two take turns. A figure is the
earlier commit's time over this checkout's, so a figure under 1 is a loss.
"""

import argparse
import functools
import io
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from timing import print_row

CHECKOUT = Path(__file__).resolve().parents[2]


def import_from(folder):
    """Makes this process use the package in a folder."""
    sys.path.insert(0, folder)
    import optax_adasgd

    if Path(optax_adasgd.__file__).parents[1] != Path(folder):
        raise SystemExit(f"The package was not imported from {folder}.")


@functools.cache
def makers():
    """By name, functions that set up a job and return it as a function of its seed."""
    import bench_engine
    import networks

    found = {}
    for name, job in networks.JOBS.items():
        found[name] = lambda job=job: networks.engine(job())
    for job in bench_engine.jobs():
        found[job.name] = functools.partial(bench_engine.engine, job)
    return found


def names():
    return list(makers())


@functools.cache
def job_of(name):
    return makers()[name]()


def seconds_of(name, seed):
    job, began = job_of(name), time.perf_counter()
    job(seed)
    return time.perf_counter() - began


def pair_of(name, seed, before, now):
    """Returns the seconds of one call in each version. They take turns to go first."""
    order = (before, now) if seed % 2 else (now, before)
    seconds = {pool: pool.apply(seconds_of, (name, seed)) for pool in order}
    return seconds[before], seconds[now]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the earlier commit")
    parser.add_argument("jobs", nargs="*", help="parts of the names of some jobs")
    parser.add_argument("--repeats", type=int, default=12)
    options = parser.parse_args(argv)
    command = ["git", "-C", CHECKOUT, "archive", options.commit, "optax_adasgd"]
    archive = io.BytesIO(subprocess.check_output(command))
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=archive) as tar:
            tar.extractall(folder, filter="data")
        with (
            context.Pool(1, import_from, [folder]) as before,
            context.Pool(1, import_from, [str(CHECKOUT)]) as now,
        ):
            print_row("job", f"{options.commit}, s", "now, s", "median ratio")
            for name in now.apply(names):
                if options.jobs and not any(part in name for part in options.jobs):
                    continue
                seeds = range(options.repeats + 2)
                # The first calls compile, and fill caches.
                pairs = [pair_of(name, seed, before, now) for seed in seeds][2:]
                medians = map(statistics.median, zip(*pairs, strict=True))
                ratio = statistics.median(old / new for old, new in pairs)
                print_row(name, *(f"{each:.2f}" for each in (*medians, ratio)))


if __name__ == "__main__":
    main()

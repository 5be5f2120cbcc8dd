"""Interleaved timing, so that a machine's drift meets all contenders alike."""

import argparse
import platform
import resource
import statistics
import time
from pathlib import Path

import jax


def is_quick(description, argv=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny version")
    quick = parser.parse_args(argv).quick
    print(f"\nPython {platform.python_version()}, JAX {jax.__version__}: {description}")
    return quick


def race(contenders, repeats):
    """Times each function of a round's number, in turn, in each round.

    Returns the median seconds, the first call's seconds beyond those, and the last
    results, each by name.
    """
    seconds, results = {name: [] for name in contenders}, {}
    for number in range(repeats + 1):
        for name, function in contenders.items():
            began = time.perf_counter()
            results[name] = function(number)
            seconds[name].append(time.perf_counter() - began)
    medians = {name: statistics.median(each[1:]) for name, each in seconds.items()}
    setup = {name: max(0, seconds[name][0] - medians[name]) for name in seconds}
    return medians, setup, results


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def peak_bytes():
    """The most memory that this process has had."""
    status = Path("/proc/self/status")
    if not status.exists():  # macOS, where the usage is in bytes.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, the usage would start from the peak of the parent process.
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])

"""Interleaved timing, so that a machine's drift meets all contenders alike."""

import argparse
import platform
import statistics
import time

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

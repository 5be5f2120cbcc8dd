"""Reports how far a job has come, when asked to."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

from optax_adasgd.results import files

Report: TypeAlias = Callable[[float], object]
Progress: TypeAlias = bool | Report | None


def check_progress(progress: Progress) -> None:
    """Refuses a `progress` argument that is neither a flag nor a function."""
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise ValueError(
            f"progress must be True, or a function of the share done, got {progress!r}."
        )


def _line() -> Iterator[Report]:
    """Draws a bar of plain text, for a notebook. Rich's would need ipywidgets there."""
    began = time.monotonic()
    shown = ""

    def report(share: float) -> None:
        nonlocal shown
        bar = "#" * int(30 * share)
        seconds = time.monotonic() - began
        line = f"Simulating [{bar:<30}] {share:4.0%} {seconds:.0f} s spent"
        if line != shown:
            shown = line
            sys.stderr.write(f"\r{line}")
            sys.stderr.flush()

    report(0.0)
    try:
        yield report
    finally:
        sys.stderr.write("\n")


@contextlib.contextmanager
def reporting(progress: Progress) -> Iterator[Report]:
    """Yields a function that takes the share of the work done, from 0 to 1."""
    check_progress(progress)
    if callable(progress):
        yield progress
    elif not (progress and files.is_leader()):
        yield lambda _: None
    else:
        from rich import console, progress as bars

        if console.Console().is_jupyter:
            yield from _line()
            return
        with bars.Progress(
            "Simulating",
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            "spent,",
            bars.TimeRemainingColumn(),
            "left",
            console=console.Console(stderr=True),
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task("", total=1.0)
            yield lambda share: bar.update(task, completed=share)


def part_of(report: Report, before: int, size: int, total: int) -> Report:
    """Returns the report for `size` of `total` equal parts, with so many `before`."""
    return lambda share: report((before + size * share) / total)

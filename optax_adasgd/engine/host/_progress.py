"""Reports how far a job has come, when asked to."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias

from optax_adasgd.results import files

Report: TypeAlias = Callable[[float], object]
Progress: TypeAlias = bool | Report | None


def check_progress(progress: Progress) -> None:
    """Refuses anything but a flag or a function."""
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise ValueError(
            f"progress must be True, or a function of the share done, got {progress!r}."
        )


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


def part_of(report: Report, index: int, count: int) -> Report:
    """The report for the part `index` of `count` equal parts of the work."""
    return lambda share: report((index + share) / count)

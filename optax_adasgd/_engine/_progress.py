"""Reports how far a job has come, when asked to."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from typing import TypeAlias

from optax_adasgd.results import files

Report: TypeAlias = Callable[[float], object]
Progress: TypeAlias = bool | Report | None

# A bar counts whole ticks, since a sum of floats could pass its end.
_TICKS = 1_000_000


def check_progress(progress: Progress) -> None:
    """Refuses a `progress` argument that is neither a flag nor a function."""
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
    elif progress and files.is_leader():
        from tqdm import tqdm

        layout = (
            "Simulating {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left"
        )
        # By itself, tqdm draws nothing on a terminal that gives its size as zero.
        columns, rows = shutil.get_terminal_size()
        with tqdm(
            total=_TICKS, bar_format=layout, miniters=0, ncols=columns - 1, nrows=rows
        ) as bar:
            yield lambda share: bar.update(round(share * _TICKS) - bar.n)
    else:
        yield lambda _: None


def part_of(report: Report, before: int, size: int, total: int) -> Report:
    """Returns the report for `size` of `total` equal parts, with so many `before`."""
    return lambda share: report((before + size * share) / total)

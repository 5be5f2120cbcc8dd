"""The rounds of a tuning, and the folders in which a checkpoint keeps their runs."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from optax_adasgd import _engine

# The first round has this share of the runs, but enough of them to judge by: so many
# beyond the quantile, or so many for a mean.
_FIRST_SHARE, _LEAST_BEYOND, _LEAST_FOR_A_MEAN = 1 / 16, 2, 5


class Round(NamedTuple):
    """A round of halving: so many points get the runs from `first` up to `stop`."""

    points: int
    first: int
    stop: int

    @property
    def work(self) -> int:
        """The number of runs that the round makes."""
        return self.points * (self.stop - self.first)


def plan(points: int, runs: int, statistic: str, q: float) -> list[Round]:
    """Plans the rounds. Each has half the points, and doubles their runs so far."""
    least = round(_LEAST_BEYOND / min(q, 1 - q))
    least = _LEAST_FOR_A_MEAN if statistic == "mean" else least
    rounds = [Round(points, 0, min(runs, max(math.ceil(runs * _FIRST_SHARE), least)))]
    while (last := rounds[-1]).points > 2 and last.stop < runs:
        half = math.ceil(last.points / 2)
        rounds.append(Round(half, last.stop, min(runs, 2 * last.stop)))
    return rounds


def folder_name(runs: range) -> str:
    """Returns the name of the folder that keeps these runs of each point."""
    return f"runs-{runs.start}-{runs.stop}"


def stored_ranges(checkpoint: Path | None) -> list[range]:
    """Returns the ranges of runs for which a checkpoint has a folder."""
    if checkpoint is None:
        return []

    def read() -> list[list[int]]:
        names = (path.name for path in checkpoint.glob("runs-*"))
        matches = (re.fullmatch(r"runs-([0-9]+)-([0-9]+)", name) for name in names)
        return sorted([int(x[1]), int(x[2])] for x in matches if x)

    return [range(*ends) for ends in _engine.distributed.from_leader(read)]


def pieces(wanted: range, stored: Sequence[range]) -> Iterator[tuple[range, range]]:
    """Cuts a round's runs into pieces that each lie in one folder, stored or new.

    An earlier call with another number of runs had other rounds. Its folders serve
    all the same. This yields each piece with the range of its folder.
    """
    while wanted:
        holding = [each for each in stored if wanted.start in each]
        if wanted in stored:
            folder = wanted
        elif holding:
            folder = max(holding, key=lambda each: each.stop)
        else:
            later = (each.start for each in stored if each.start in wanted)
            folder = range(wanted.start, min(later, default=wanted.stop))
        piece = range(wanted.start, min(folder.stop, wanted.stop))
        yield piece, folder
        wanted = wanted[len(piece) :]

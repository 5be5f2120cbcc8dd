"""The runs of one or more jobs, in a row from which tiles are cut."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd.engine.host._plan import Numbers, Worker
from optax_adasgd.engine.traced._outline import Stages
from optax_adasgd.engine.traced._tile import Tiling


def _by_run(runs: Sequence[Sequence[int]], jobs: range) -> Iterator[tuple[int, range]]:
    pairs = sorted((run, job) for job in jobs for run in runs[job])
    return ((job, range(run, run + 1)) for run, job in pairs)


class Lanes:
    """All runs of the first job, then all of the second, and so on.

    Args:
        numbers: Those of each job's optimizer.
        runs: The numbers of the runs that each job still needs.
        side_by_side: If above 1, so many jobs at a time take turns, run by run.

    Attributes:
        jobs: How many there are.
        numbers: Those of the first job.
        varying: The places in which another job's differ.
    """

    def __init__(
        self,
        numbers: Sequence[Numbers],
        runs: Sequence[Sequence[int]],
        side_by_side: int = 1,
    ) -> None:
        self.jobs, self.numbers = len(numbers), numbers[0]
        # Stretches of the row, each with its job and its runs.
        self._stretches = list(enumerate(runs))
        if side_by_side > 1:
            jobs = range(self.jobs)
            groups = (jobs[job : job + side_by_side] for job in jobs[::side_by_side])
            self._stretches = [
                each for group in groups for each in _by_run(runs, group)
            ]
        self._starts = np.cumsum([0, *(len(part) for _, part in self._stretches)])
        columns = {p: np.array([each[p] for each in numbers]) for p in self.numbers}
        # By their bits, so that a NaN equals itself and -0.0 is not 0.0.
        self._columns = {
            place: column
            for place, column in columns.items()
            if column.tobytes() != column[:1].tobytes() * len(column)
        }
        self.varying = tuple(self._columns)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def parts(self, lanes: range) -> Iterator[tuple[int, Sequence[int]]]:
        """The indices of these lanes' jobs, each with the numbers of its next runs."""
        first, last = (
            np.searchsorted(self._starts, [lanes.start, lanes.stop - 1], "right") - 1
        )
        for index in range(first, last + 1):
            (job, runs), start = self._stretches[index], self._starts[index]
            if part := runs[max(0, lanes.start - start) : lanes.stop - start]:
                yield job, part

    def _listed(self, lanes: range) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each lane's job and run."""
        jobs, parts = zip(*self.parts(lanes), strict=True)
        runs = [np.fromiter(part, np.uint32, len(part)) for part in parts]
        return np.repeat(jobs, list(map(len, runs))), np.concatenate(runs)

    def at(self, lane: int) -> tuple[int, int]:
        """The index of a lane's job, and the number of its run."""
        job, (run,) = next(self.parts(range(lane, lane + 1)))
        return job, run

    def cut(self, lanes: range, tiling: Tiling) -> range:
        """The first of these lanes, as many as can share a tile."""
        lanes = lanes[: tiling.runs]
        if not tiling.one_run:
            return lanes
        _, runs = self._listed(lanes)
        return lanes[: min(np.flatnonzero(runs != runs[0]), default=len(lanes))]

    def tile(
        self, worker: Worker, lanes: range, size: int
    ) -> tuple[Worker, NDArray[Any]]:
        """The worker with these lanes' numbers, and their runs, `size` of each."""
        jobs, runs = self._listed(lanes)
        own = {p: np.resize(column[jobs], size) for p, column in self._columns.items()}
        fixed = Stages(*map(list, worker.fixed))
        for (stage, index), values in jax.device_put(own, worker.device).items():
            fixed[stage][index] = values
        return worker._replace(fixed=fixed), np.resize(runs, size)

"""The runs that one or more jobs still need, in the order in which they fill tiles."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from optax_adasgd._engine._executable import Executable
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._traced import Inputs, Place, Scalars, Stages


def _by_run(runs: Sequence[Sequence[int]], jobs: range) -> Iterator[tuple[int, range]]:
    """Yields each run of these jobs with its job, ordered by the run's number."""
    pairs = sorted((run, job) for job in jobs for run in runs[job])
    return ((job, range(run, run + 1)) for run, job in pairs)


def _equal_at_start(values: np.ndarray) -> int:
    """Returns how many values in a row, from the first on, are equal."""
    return int(min(np.flatnonzero(values != values[0]), default=len(values)))


class RunQueue:
    """The runs still to be made: all of the first job, then the second's, and so on.

    A position is an index into this order. A tile takes a range of positions.

    Args:
        scalars: The scalars of each job's optimizer.
        runs: The numbers of the runs that each job still needs.
        varying: The places of the scalars that a tile takes for each run.
        side_by_side: If above 1, so many jobs at a time take turns, run by run.
        origins: For each job, the number of its first run that has no state to go on
            from, and the step of the states before it.

    Attributes:
        scalars: The first job's scalars.
    """

    def __init__(
        self,
        scalars: Sequence[Scalars],
        runs: Sequence[Sequence[int]],
        varying: Sequence[Place] = (),
        side_by_side: int = 1,
        origins: Sequence[tuple[int, int]] = (),
    ) -> None:
        self.scalars = scalars[0]
        self._origins = np.array(origins or [(0, 0)] * len(runs))
        # Stretches of the queue, each with its job and its runs.
        self._stretches = list(enumerate(runs))
        if side_by_side > 1:
            jobs = range(len(runs))
            groups = (jobs[job : job + side_by_side] for job in jobs[::side_by_side])
            self._stretches = [
                each for group in groups for each in _by_run(runs, group)
            ]
        self._starts = np.cumsum([0, *(len(part) for _, part in self._stretches)])
        self._by_job = {p: np.array([each[p] for each in scalars]) for p in varying}

    def __len__(self) -> int:
        return int(self._starts[-1])

    def parts(self, positions: range) -> Iterator[tuple[int, Sequence[int]]]:
        """Yields the index of each job at these positions, with its runs' numbers."""
        ends = [positions.start, positions.stop - 1]
        first, last = np.searchsorted(self._starts, ends, "right") - 1
        for index in range(first, last + 1):
            job, runs = self._stretches[index]
            start = self._starts[index]
            part = runs[max(0, positions.start - start) : positions.stop - start]
            if part:
                yield job, part

    def _listed(self, positions: range) -> tuple[np.ndarray, np.ndarray]:
        """Returns the job and the run at each position."""
        jobs, parts = zip(*self.parts(positions), strict=True)
        runs = [np.fromiter(part, np.uint32, len(part)) for part in parts]
        return np.repeat(jobs, list(map(len, runs))), np.concatenate(runs)

    def at(self, position: int) -> tuple[int, int]:
        """Returns the index of the job at a position, and the number of the run."""
        job, (run,) = next(self.parts(range(position, position + 1)))
        return job, run

    def describe(self, positions: range) -> list[list[int]]:
        """Lists each job at these positions, with its first run and their number."""
        return [[job, runs[0], len(runs)] for job, runs in self.parts(positions)]

    def steps_done(self, positions: range) -> np.ndarray:
        """Returns the step from which the run at each position goes on."""
        jobs, runs = self._listed(positions)
        first_without_state, steps = self._origins[jobs].T
        return np.where(runs < first_without_state, steps, 0)

    def tiles(self, positions: range, tiling: Tiling) -> Iterator[range]:
        """Cuts the positions into ranges that can each share a tile."""
        while positions:
            tile = positions[: tiling.runs]
            if self._origins.any():
                tile = tile[: _equal_at_start(self.steps_done(tile))]
            if tiling.shares_batch:
                _, runs = self._listed(tile)
                tile = tile[: _equal_at_start(runs)]
            yield tile
            positions = positions[len(tile) :]

    def for_tile(
        self, executable: Executable, inputs: Inputs, positions: range
    ) -> tuple[Inputs, np.ndarray]:
        """Returns the inputs with each run's own scalars, and the runs' numbers.

        If the tile has room for more runs, it is filled up with repeats of these.
        """
        jobs, runs = self._listed(positions)
        size = executable.tiling.runs
        own = {p: np.resize(values[jobs], size) for p, values in self._by_job.items()}
        inputs = Stages(*map(list, inputs))
        for (stage, index), values in jax.device_put(own, executable.device).items():
            inputs[stage][index] = values
        return inputs, np.resize(runs, size)

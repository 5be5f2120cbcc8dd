"""The runs of one or more jobs, in a row from which tiles are cut."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd.engine.host._plan import Numbers, Worker
from optax_adasgd.engine.traced._outline import Stages


class Lanes:
    """All runs of the first job, then all of the second, and so on.

    Args:
        numbers: Those of each job's optimizer.
        runs: The numbers of the runs that each job still needs.

    Attributes:
        numbers: Those of the first job.
        varying: The places in which another job's differ.
    """

    def __init__(
        self, numbers: Sequence[Numbers], runs: Sequence[Sequence[int]]
    ) -> None:
        self.numbers, self._runs = numbers[0], runs
        self._starts = np.cumsum([0, *map(len, runs)])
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

    def _jobs(self, lanes: Any) -> Any:
        return np.searchsorted(self._starts, lanes, side="right") - 1

    def at(self, lane: int) -> tuple[int, int]:
        """The index of a lane's job, and the number of its run."""
        job = int(self._jobs(lane))
        return job, self._runs[job][lane - self._starts[job]]

    def tile(
        self, worker: Worker, lanes: range, size: int
    ) -> tuple[Worker, NDArray[Any]]:
        """The worker with these lanes' numbers, and their runs, `size` of each."""
        jobs, parts = self._jobs(np.arange(lanes.start, lanes.stop)), []
        for job in range(jobs[0], jobs[-1] + 1):
            start = self._starts[job]
            part = self._runs[job][max(0, lanes.start - start) : lanes.stop - start]
            parts.append(np.fromiter(part, np.uint32, len(part)))
        own = {p: np.resize(column[jobs], size) for p, column in self._columns.items()}
        fixed = Stages(*map(list, worker.fixed))
        for (stage, index), values in jax.device_put(own, worker.device).items():
            fixed[stage][index] = values
        return worker._replace(fixed=fixed), np.resize(np.concatenate(parts), size)

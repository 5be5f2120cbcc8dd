"""The results of some runs, and what a divergence does to them."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from optax_adasgd._engine._packing import is_repeated, packable
from optax_adasgd._engine.runs import Column

# A results file says whether each run has diverged, but not why.
UNKNOWN_CAUSE = -1


def metric_values(
    rows: np.ndarray, diverged: NDArray[np.bool_], columns: Iterable[Column]
) -> np.ndarray:
    """Returns the columns of a tile's rows, at their worst if NaN or diverged."""
    values = rows[:, :-1].T.copy()
    for array, column in zip(values, columns, strict=True):
        lost = diverged & np.isinf(array) if column.outlasts_divergence else diverged
        array[np.isnan(array) | lost] = -np.inf if column.is_higher_better else np.inf
    return values


@packable
@dataclasses.dataclass(frozen=True)
class Store:
    """The results of some runs. A slice of it is a view of some of the runs.

    Each horizon is stored as if it were the only one. A checkpoint may have horizons
    that a call does not ask for, and a divergence seen only there must not count.

    Attributes:
        values: The metrics, by column, run and horizon.
        causes: By run and horizon, what marks the run as diverged: an index into
            `Traced.causes` that counts from 1. It is 0 for none, or `UNKNOWN_CAUSE`.
        leaves: The first leaves of the runs' last carry, if any are kept. They are as
            `Executable.to_runs` gives them.
    """

    values: np.ndarray
    causes: NDArray[np.int32]
    leaves: Sequence[np.ndarray] = ()

    @property
    def diverged(self) -> NDArray[np.bool_]:
        """For each run, whether it has diverged at any horizon."""
        return np.asarray(self.causes.any(axis=1))

    def __len__(self) -> int:
        return len(self.causes)

    def __getitem__(self, runs: slice) -> "Store":
        leaves = [array[runs] for array in self.leaves]
        return Store(self.values[:, runs], self.causes[runs], leaves)

    def record(self, index: int, rows: np.ndarray, columns: Iterable[Column]) -> None:
        """Takes the rows that were measured at the horizon with this index."""
        diverged = rows[:, -1] != 0
        self.causes[diverged, index] = rows[diverged, -1]
        self.values[:, :, index] = metric_values(rows, diverged, columns)

    def at_horizons(self, is_chosen: NDArray[np.bool_]) -> "Store":
        """Returns a copy with only the marked horizons, and without the leaves."""
        return Store(self.values[:, :, is_chosen], self.causes[:, is_chosen])

    def first_divergences(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Returns each diverged run's row, and the index of its first bad horizon."""
        rows = np.flatnonzero(self.diverged)
        return rows, (self.causes[rows] != 0).argmax(axis=1)

    def values_frozen_at_divergence(self) -> np.ndarray:
        """Returns the values, where a run keeps those of its first bad horizon."""
        rows, firsts = self.first_divergences()
        horizons = np.minimum(np.arange(self.causes.shape[1]), firsts[:, None])
        frozen = self.values[:, rows[:, None], horizons]
        if np.array_equal(frozen, self.values[:, rows]):
            return self.values  # There may be no room for a copy.
        values = self.values.copy()
        values[:, rows] = frozen
        return values

    def fill(self, source: "Store") -> None:
        """Copies the runs of `source` into the first rows here. They must fit."""
        runs = len(source)
        horizons = source.causes.shape[1]
        self.values[:, :runs, :horizons] = source.values
        if source.causes.any():  # Zeros take no memory until they are written.
            self.causes[:runs, :horizons] = source.causes
        for array, more in zip(self.leaves, source.leaves, strict=False):
            rows = min(runs, 1) if is_repeated(array) else runs
            array[:rows] = more[:rows]

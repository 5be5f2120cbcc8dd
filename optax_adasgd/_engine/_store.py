"""The arrays that hold the results of some runs on the host."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from optax_adasgd._engine._packing import packable
from optax_adasgd._engine.runs import Column


def metric_values(
    rows: NDArray[Any], diverged: NDArray[np.bool_], columns: Iterable[Column]
) -> NDArray[Any]:
    """Returns the columns of a tile's rows, at their worst if NaN or diverged."""
    values = rows[:, :-1].T.copy()
    for array, column in zip(values, columns, strict=True):
        lost = diverged & np.isinf(array) if column.outlasts_divergence else diverged
        array[np.isnan(array) | lost] = -np.inf if column.is_higher_better else np.inf
    return values


class Hooks(NamedTuple):
    """What a caller adds to the making of a tile. By default, nothing.

    Attributes:
        extras: extras(carry, axis, runs) returns arrays to keep from a tile's last
            carry, which has its runs on `axis`. The arrays have them first.
        extra_shapes: The shapes and dtypes of those arrays in one run.
    """

    extras: Callable[[list[Any], int, int], Sequence[NDArray[Any]]] = lambda *_: ()
    extra_shapes: Sequence[Any] = ()


@packable
@dataclasses.dataclass(frozen=True)
class Store:
    """The results of some runs. A slice of it is a view of some of the runs.

    Attributes:
        values: The metrics, by column, run and horizon.
        causes: By run, what marked it as diverged: an index into `Traced.causes` that
            counts from 1. It is 0 for a run that has not, and -1 if it is not known.
        extras: Further arrays with the runs first, which `Hooks.extras` has returned.
    """

    values: NDArray[Any]
    causes: NDArray[np.int32]
    extras: Sequence[NDArray[Any]] = ()

    @classmethod
    def empty(
        cls, columns: int, runs: int, horizons: int, extra_shapes: Sequence[Any]
    ) -> "Store":
        """Returns a store that takes memory only as it fills."""
        return cls(
            np.zeros((columns, runs, horizons), jnp.result_type(float)),
            np.zeros(runs, np.int32),
            [np.zeros((runs, *like.shape), like.dtype) for like in extra_shapes],
        )

    @property
    def diverged(self) -> NDArray[np.bool_]:
        """For each run, whether it has diverged."""
        return self.causes.astype(bool)

    def __len__(self) -> int:
        return len(self.causes)

    def __getitem__(self, runs: slice) -> "Store":
        extras = [array[runs] for array in self.extras]
        return Store(self.values[:, runs], self.causes[runs], extras)

    def record(self, index: int, rows: NDArray[Any], columns: Iterable[Column]) -> None:
        """Takes the rows that were measured at the horizon with this index."""
        before = self.diverged
        self.causes[:] = np.where(before, self.causes, rows[:, -1])
        self.values[:, :, index] = metric_values(rows, self.diverged, columns)
        if before.any():  # A run that has diverged reaches nothing more.
            self.values[:, before, index] = self.values[:, before, index - 1]

    def fill(self, source: "Store") -> None:
        """Copies the runs of `source` into the first rows here. They must fit."""
        self.values[:, : len(source)] = source.values
        self.causes[: len(source)] = source.causes
        for array, more in zip(self.extras, source.extras, strict=True):
            array[: len(source)] = more

"""Makes a population's runs from their noise, and can stop and go on at any step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optax_adasgd import _engine
from optax_adasgd._engine.runs import Column
from optax_adasgd._engine.tails._noise import Noise
from optax_adasgd._jaxpr import RUN_ERRORS, callback_error


@_engine.packable
class BatchState(NamedTuple):
    """How far the tiles of a batch have come.

    Attributes:
        measured: The metric of each tile that is finished.
        step: The last step of the next tile.
        carry: Its carry on the host, if it has begun.
    """

    measured: Sequence[np.ndarray] = ()
    step: int = 0
    carry: Sequence[np.ndarray] = ()


class Batch:
    """Measures the runs of some tiles of noise.

    Args:
        worker: The programs that make a tile of runs from its noise.
        column: How to read the metric.
        steps: The steps of each run.

    Attributes:
        state: How far the tiles had come when the worker stopped. The next call of
            `metric` goes on from there, and so must get the same noise.
    """

    def __init__(self, worker: _engine.Worker, column: Column, steps: int) -> None:
        self.state = BatchState()
        self._worker = worker
        self._column = column
        self._steps = steps

    def _run(self, noise: Noise) -> bool:
        """Makes the next tile's runs. Returns False if the worker stops first."""
        executable, inputs, *_ = self._worker
        measured, done, on_host = self.state
        # Once for a run and not at each step, and NumPy sorts far faster than XLA.
        rows_axis = 2 if executable.tiling.axis == 0 else 1
        orders = np.argsort(np.asarray(noise.shuffles), rows_axis).astype(np.uint32)
        noise = noise._replace(shuffles=orders)
        carry = (
            executable.from_host(on_host) if done else executable.start(inputs, noise)
        )
        calls = executable.advance(inputs, noise, carry, done, self._steps)
        for done, carry in calls:
            if self._worker.is_stopping():
                self.state = BatchState(measured, done, executable.to_host(carry))
                return False
        rows = executable.measure(inputs, self._steps, carry)
        values = _engine.metric_values(rows, rows[:, -1] != 0, [self._column]).ravel()
        if self._column.is_higher_better:
            values = -values
        self.state = BatchState([*measured, values])
        return True

    def metric(self, tiles: Sequence[Noise]) -> np.ndarray | None:
        """Returns the metric of all runs, or None if the worker stops first.

        Where higher is better, the metric is negated.
        """
        try:
            for tile in tiles[len(self.state.measured) :]:
                if not self._run(tile):
                    return None
        except RUN_ERRORS as error:
            if _engine.ran_out(error):
                raise
            raise ValueError(
                f"A run failed: {callback_error(error)}\n{_engine.COUNT_AS_DIVERGED}"
            ) from error
        values = np.concatenate(self.state.measured)
        self.state = BatchState()
        return values

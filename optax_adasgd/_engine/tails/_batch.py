"""Makes a population's runs from their noise, and can stop and go on at any step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _engine
from optax_adasgd._engine.runs import Column
from optax_adasgd._engine.tails._noise import Noise
from optax_adasgd._jaxpr import RUN_ERRORS, callback_error


class Batch:
    """Measures the runs of some tiles of noise.

    Args:
        executable: The programs that make a tile of runs from its noise.
        inputs: Their fixed inputs.
        column: How to read the metric.
        steps: The steps of each run.
        is_stopping: Tells whether to raise `_engine.StoppedError`.

    Attributes:
        state: After that error, how far the tiles had come. The next call of `metric`
            goes on from there, and so must get the same noise.
    """

    def __init__(
        self,
        executable: _engine.Executable,
        inputs: _engine.Inputs,
        column: Column,
        steps: int,
        is_stopping: Callable[[], bool],
    ) -> None:
        self._executable, self._inputs = executable, inputs
        self._column, self._steps, self._is_stopping = column, steps, is_stopping
        self.state: _engine.State = {}

    def _run(self, noise: Noise) -> NDArray[Any]:
        """Makes a tile of runs from their noise, and returns their metric."""
        executable, inputs = self._executable, self._inputs
        # Once for a run and not at each step, and NumPy sorts far faster than XLA.
        rows_axis = 2 if executable.tiling.axis == 0 else 1
        orders = np.argsort(np.asarray(noise.shuffles), rows_axis).astype(np.uint32)
        noise = noise._replace(shuffles=orders)
        if done := int(self.state.pop("step", 0)):
            carry = executable.from_host(self.state)
        else:
            carry = executable.start(inputs, noise)
        calls = executable.advance(inputs, noise, carry, done, self._steps)
        for done, carry in calls:
            if self._is_stopping():
                self.state |= {"step": np.array(done), **executable.to_host(carry)}
                raise _engine.StoppedError
        rows = executable.measure(inputs, self._steps, carry)
        values = _engine.metric_values(rows, rows[:, -1] != 0, [self._column]).ravel()
        return -values if self._column.is_higher_better else values

    def metric(self, tiles: Sequence[Noise]) -> NDArray[Any]:
        """Returns the metric of all runs. Where higher is better, it is negated."""
        measured = list(self.state.get("measured", []))
        try:
            for tile in tiles[len(measured) :]:
                measured.append(self._run(tile))
        except _engine.StoppedError:
            self.state["measured"] = np.array(measured)
            raise
        except RUN_ERRORS as error:
            if _engine.ran_out(error):
                raise
            raise ValueError(
                f"A run failed: {callback_error(error)}\n{_engine.COUNT_AS_DIVERGED}"
            ) from error
        self.state = {}
        return np.concatenate(measured)

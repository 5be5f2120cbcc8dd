"""Which runs a job makes, and where it measures them."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate
from optax_adasgd._engine import _machine

# Steps are counted in 32 bits with a sign, and runs in 32 bits without.
MOST_STEPS, MOST_RUNS = 2_000_000_000, 2**32


def listed_steps(record_at: ArrayLike, steps: int) -> NDArray[np.int64]:
    """Returns the distinct entries of `record_at` in increasing order, once checked."""
    if isinstance(record_at, range | set | frozenset):
        # As Python's integers, each takes so many bytes before the first run.
        size, advice = 128 * len(record_at), "Record at fewer steps."
        _machine.check_room(
            f"The {len(record_at):,} horizons of record_at", size, advice
        )
        record_at = list(record_at)
    listed = np.unique(_validate.horizons("record_at", record_at))
    if listed[-1] > steps:
        raise ValueError(
            f"record_at must not go past steps={steps}, got {listed[-1]:.0f}."
        )
    return listed.astype(np.int64)


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `simulate` that say which runs to make, once checked.

    Attributes:
        runs: How many runs to make.
        steps: The steps of each run, which are the last horizon.
        seed: The seed of all runs.
        first_run: The number of the first run.
        horizons: The steps after which runs are measured, in increasing order.
    """

    runs: int
    steps: int
    seed: int
    first_run: int
    horizons: NDArray[np.int64]

    @classmethod
    def checked(
        cls,
        runs: int,
        steps: int,
        seed: int,
        first_run: int,
        record_at: ArrayLike | None,
    ) -> "Request":
        """Checks these arguments of `simulate`."""
        steps = _validate.whole("steps", steps, most=MOST_STEPS)
        if record_at is None:
            ladder = (k * 10**power for power in range(10) for k in (1, 2, 5))
            record_at = [horizon for horizon in ladder if horizon <= steps]
        return cls(
            _validate.whole("runs", runs),
            steps,
            _validate.whole("seed", seed, least=0),
            _validate.whole("first_run", first_run, least=0),
            np.union1d(listed_steps(record_at, steps), steps),
        )

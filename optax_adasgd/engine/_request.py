"""Which runs a job makes, and where it measures them."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optax_adasgd import _validate
from optax_adasgd.engine import _machine

# Steps are counted in 32 bits with a sign, and runs in 32 bits without.
MOST_STEPS, MOST_RUNS = 2_000_000_000, 2**32


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `simulate` that say which runs to make, once checked.

    Attributes:
        runs: How many runs to make.
        steps: The steps that were asked for. Runs end at the last horizon.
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
            record_at = [*(horizon for horizon in ladder if horizon < steps), steps]
        elif isinstance(record_at, range | set | frozenset):
            # As Python's integers, each takes so many bytes before the first run.
            size, advice = 128 * len(record_at), "Record at fewer steps."
            _machine.check_room(
                f"The {len(record_at):,} horizons of record_at", size, advice
            )
            record_at = list(record_at)
        horizons = np.unique(_validate.horizons("record_at", record_at))
        if horizons[-1] > steps:
            raise ValueError(
                f"record_at must not go past steps={steps}, got {horizons[-1]:.0f}."
            )
        return cls(
            _validate.whole("runs", runs),
            steps,
            _validate.whole("seed", seed, least=0),
            _validate.whole("first_run", first_run, least=0),
            horizons.astype(np.int64),
        )

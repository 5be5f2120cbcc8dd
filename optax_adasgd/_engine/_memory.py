"""Tells what fits on a device, by its compiler's own count of memory."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adasgd import _warn
from optax_adasgd._engine import _devices, distributed
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._jaxpr import callback_error
from optax_adasgd.results.files import is_leader

# Shares of an accelerator's memory. A tile stands if its steps take one between the
# outer two. Otherwise it is scaled to the middle one, and down to a power of two.
_LEAST = 0.25
_AIM = 0.7
_MOST = 0.8


class Needs(NamedTuple):
    """The bytes to start or step a tile, and to measure it; inf if XLA gave up."""

    steps: float
    measuring: float


def ran_out(error: BaseException) -> bool:
    """Whether this is XLA's error for a lack of memory."""
    return "RESOURCE_EXHAUSTED" in str(error)


def of_program(program: Any, held: int = 0) -> int:
    """Returns the bytes in use during a call, with `held` bytes of arguments."""
    count = program.memory_analysis()
    if count is None:
        return held
    made = count.temp_size_in_bytes + count.output_size_in_bytes
    return int(
        max(held, count.argument_size_in_bytes) + made - count.alias_size_in_bytes
    )


def too_large(size: float, memory: float) -> ValueError:
    """Returns the error for one run that does not fit."""
    need = f"{size / 1e9:,.3g} GB" if size < math.inf else "more than XLA can place"
    return ValueError(
        f"One run needs {need}, and there is room for {memory / 1e9:,.3g} GB. A loss "
        "on all rows is computed in chunks only where that is provably exact. If yours "
        "is a plain mean over rows, make the problem with plain_mean=True. "
        "Otherwise use fewer rows, a smaller batch or model, or jax.checkpoint."
    )


def halved_after(error: Exception, tiling: Tiling) -> Tiling:
    """Returns half the tiling if `error` is a lack of memory, and else raises it."""
    if not ran_out(error) or isinstance(error, distributed.OtherProcessError):
        raise error
    if tiling.runs == 1:
        raise ValueError(
            f"Memory ran out with one run at a time: {callback_error(error)}"
        ) from error
    return tiling.halved()


def check_fits_here(program: Any) -> None:
    """Refuses a program for a CPU that needs more memory than there is."""
    size = of_program(program)
    if size > _devices.memory():
        raise too_large(size, _devices.memory())


def host_can_save(state_bytes: int) -> bool:
    """Whether the host can hold the tiles' states at a pause. If not, it warns."""
    if jax.process_count() > 1:
        # Process 0 receives those of all, and holds them packed and unpacked.
        state_bytes *= 2 * jax.process_count() if is_leader() else 2
    room = _devices.memory() / 2
    if not distributed.in_any_process(state_bytes > room):
        return True
    _warn.warn(
        "The checkpoint keeps only finished runs of this job, so an interrupted run "
        "would start again. The states of the runs that train at once do not fit in "
        "the host's memory. To have them saved, ask for fewer runs in each call."
    )
    return False


def power_of_two(value: float) -> int:
    """Returns the largest power of two up to `value`, and at least 1."""
    return 1 << max(0, int(max(value, 1)).bit_length() - 1)


def _scaled(runs: int, size: float, memory: float, shared: int) -> int:
    """Returns how many runs would fill the share aimed at, if `runs` take `size`."""
    if size == math.inf:
        return power_of_two(runs / 4)
    return power_of_two(runs * (_AIM * memory - shared) / max(1, size - shared))


def corrected(
    tiling: Tiling, needs: Needs, memory: float, shared: int, most: int
) -> tuple[Tiling, int]:
    """Returns the tiling to try next and a new `most`, or `tiling` if that stands.

    Args:
        tiling: The one that was compiled last.
        needs: What the compiler has counted for it.
        memory: The device's bytes.
        shared: The bytes that all runs have in common.
        most: The largest tile that is of use, and not known to be too large.

    Raises:
        ValueError: If one run does not fit.
    """
    runs = tiling.runs
    part = tiling.part
    if runs == 1 and max(needs) > memory:
        raise too_large(max(needs), memory)
    if runs > 1 and needs.steps > _MOST * memory:
        most = runs = min(runs // 2, _scaled(runs, needs.steps, memory, shared))
    elif needs.steps < _LEAST * memory and runs < most:
        runs = min(most, max(2 * runs, _scaled(runs, needs.steps, memory, shared)))
    elif runs > 1 and needs.measuring > _MOST * memory:
        now = tiling.measured
        if now > 1:
            part = min(now // 2, _scaled(now, needs.measuring, memory, shared))
        else:  # Not even one run can be measured beside all the others.
            most = runs = runs // 2
    return tiling._replace(runs=runs, part=part), most


def check_results_fit(
    *,
    jobs: int,
    runs: int,
    horizons: int,
    columns: int,
    arguments: str = "runs, record_at or metrics",
) -> None:
    """Refuses results that would take more than three quarters of the memory."""
    itemsize = jnp.result_type(float).itemsize
    size = jobs * runs * horizons * columns * itemsize
    # Reading the machine's limits takes its time.
    if size > 2**20 and size > (room := 0.75 * _devices.memory()):
        grid = f"{jobs:,} jobs x " if jobs > 1 else ""
        raise ValueError(
            f"The results would take {size / 1e9:,.1f} GB ({grid}{runs:,} runs x "
            f"{horizons:,} horizons x {columns} metrics x {itemsize} bytes), and there "
            f"is room for {room / 1e9:,.1f} GB. Reduce {arguments}."
        )

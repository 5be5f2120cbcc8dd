"""How many runs and steps to take at once, and what fits in memory."""

import math
import os
from collections.abc import Sequence
from typing import Any

from optax_adasgd.engine.host import _machine
from optax_adasgd.engine.traced._outline import Footprint
from optax_adasgd.engine.traced._tile import Tiling

_KIB, _MIB, _GIB = 2**10, 2**20, 2**30


def slots(devices: Sequence[Any]) -> list[Any]:
    """A device for each tile to keep in flight, so that every core of a CPU has one."""
    count = len(devices)
    if devices[0].platform == "cpu":
        count = max(count, _machine.cores())
    return [devices[index % len(devices)] for index in range(count)]


def ways(devices: Sequence[Any]) -> int:
    """Into how many shares to divide a job."""
    # A CPU's virtual devices share its cores. Their number leaves the tile as it is,
    # and so the rounding too.
    return _machine.cores() if devices[0].platform == "cpu" else len(devices)


def for_devices(footprint: Footprint, runs: int, devices: Sequence[Any]) -> Tiling:
    """The tiling for a process that has `runs` runs to do."""
    platform = devices[0].platform
    memory = (devices[0].memory_stats() or {}).get("bytes_limit")
    tiling = choose(footprint, math.ceil(runs / ways(devices)), platform, memory)
    if is_plain() or not footprint.is_known:
        return tiling._replace(axis=0, own_loops=False)
    return tiling


def is_plain() -> bool:
    """Whether the user has asked for `jax.vmap` alone, with no tricks for speed."""
    return os.environ.get("OPTAX_ADASGD_PLAIN", "") not in ("", "0")


def _clamp(value: float, most: int) -> int:
    """The largest power of two up to `value` and `most`, and at least 1."""
    return 1 << max(0, int(min(value, most)).bit_length() - 1)


def _peak(size: Footprint) -> int:
    """XLA keeps several arrays alive at once; eight of the largest is generous."""
    return 3 * size.carry + 8 * max(size.step, size.other, size.draw)


def _rounded_up(runs: int) -> int:
    """One of a few sizes of tile, since each is a compilation."""
    return 16 * math.ceil(runs / 16) if runs > 8 else _clamp(2 * runs - 1, 8)


def _on_cpu(size: Footprint, runs: int) -> tuple[int, int, bool]:
    """The run axis, the most runs in a tile, and whether it gets XLA's own loops.

    Small tiles stay in the cache, and large ones spread the cost of starting each
    kernel. The sizes are measured compromises.
    """
    cached = max(160 * _KIB / size.carry, 32 if size.has_matrices else 64)
    most = _clamp(min(cached, max(_MIB / max(size.step, 1), 64)), 1024)
    # Runs go last, unless a run's own arrays vectorize better: large ones in a narrow
    # tile, and matrices, unless they are small and meet data that all runs share.
    if not size.has_matrices:
        is_wide = min(most, runs) >= 32
        if size.params <= (32 if is_wide else 4) * _KIB:
            return -1, most, True
        return 0, _clamp(_MIB / size.params, most), False
    is_on_batches = size.has_small_products and size.shared <= _KIB
    if size.step <= 16 * _KIB:
        if is_on_batches and size.step >= 256 and size.params <= 32 * _KIB:
            return 0, min(most, 128), True
        if size.params <= 8 * _KIB:
            return -1, most, True
    # What all runs read whole, they had better read together.
    budget = max(256 * _KIB, 4 * size.shared)
    # The libraries' sums win on large activations, as a convolution has.
    own_loops = is_on_batches and size.step <= size.params <= 128 * _KIB
    return 0, _clamp(budget / max(size.params, size.step), 64), own_loops


def choose(
    footprint: Footprint, runs: int, platform: str, device_memory: int | None = None
) -> Tiling:
    """The tiling for a device or thread that has `runs` runs to do."""
    peak = _peak(footprint)
    if platform == "cpu":
        axis, most, own_loops = _on_cpu(footprint, runs)
        most = _clamp(128 * _MIB / peak, most)
        draw_budget = 256 * _KIB
    else:
        # An accelerator wants as many runs at once as its memory holds.
        memory = device_memory or 8 * _GIB
        axis, most, draw_budget = 0, _clamp(memory / 2 / peak, 2**20), memory // 8
        own_loops = False
    tile = min(most, _rounded_up(runs))
    # At least two steps: XLA would fuse a block of one into each of its readers, and
    # so draw it several times.
    block = max(2, _clamp(draw_budget / max(1, footprint.draw * tile), 32))
    return Tiling(tile, block, axis, own_loops)


def runs_that_fit(program: Any) -> float:
    """How many calls of a compiled program fit in a CPU's memory at once."""
    return _machine.memory() / max(1, _bytes_of(program))


def _bytes_of(program: Any) -> int:
    count = program.memory_analysis()
    return 0 if count is None else count.temp_size_in_bytes + count.output_size_in_bytes


def check_run_fits(program: Any) -> None:
    """Refuses a program for a CPU that needs more memory than there is."""
    if runs_that_fit(program) < 1:
        raise ValueError(
            f"One run needs {_bytes_of(program) / 1e9:,.1f} GB, and there is room for "
            f"{_machine.memory() / 1e9:,.1f} GB. A loss on all rows is taken in chunks "
            "only where its graph proves that to be exact. If yours is a plain mean "
            "over rows, make the problem with plain_mean=True. Otherwise use fewer "
            "rows or a smaller model."
        )


def check_results_fit(
    *, jobs: int, runs: int, horizons: int, columns: int, itemsize: int, arguments: str
) -> None:
    """Refuses results that would take more than three quarters of the memory."""
    size = jobs * runs * horizons * columns * itemsize
    # A sweep asks for each point, and reading the machine's limits takes its time.
    if size > _MIB and size > (room := 0.75 * _machine.memory()):
        grid = f"{jobs:,} jobs x " if jobs > 1 else ""
        raise ValueError(
            f"The results would take {size / 1e9:,.1f} GB ({grid}{runs:,} runs x "
            f"{horizons:,} horizons x {columns} metrics x {itemsize} bytes), and there "
            f"is room for {room / 1e9:,.1f} GB. Reduce {arguments}."
        )

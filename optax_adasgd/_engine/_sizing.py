"""Guesses how many runs and steps to take at once. `fit` corrects the guess."""

import math

from optax_adasgd._engine import _memory
from optax_adasgd._engine._footprint import Footprint, footprint_of
from optax_adasgd._engine._for_device import is_plain
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._traced import Place, Traced
from optax_adasgd._engine._traits import Target, target_of

_KIB, _MIB = 2**10, 2**20
# The host keeps a few numbers for each run of a tile.
_LARGEST_TILE = 2**27
# The fewest steps to draw for at once. XLA would fuse the draw of a single step into
# each of its readers, and so make it several times. A CPU gains little from more.
_SHORTEST_BLOCK = 2
# An accelerator waits for the host once in a block, and cannot be interrupted within
# one. So a block is as long as it can be, up to these steps and multiply-adds.
_LONGEST_BLOCK = 32
_MOST_WORK_IN_A_BLOCK = 2**35
# Tiles may have room for so many times their runs, before another tiling is better.
MOST_PADDING = 1.15
# The most points in a tile that shares its batch. All their checkpoints are written
# again and again, so each must have few runs.
SIDE_BY_SIDE, _MOST_RUNS_EACH = 64, 64


def first_guess(
    traced: Traced,
    runs: int,
    points: int = 1,
    target: Target | None = None,
    varying: tuple[Place, ...] = (),
) -> Tiling:
    """Returns the tiling to try first, for `runs` runs in all of so many points."""
    target = target or target_of()
    footprint = footprint_of(traced, target.traits, varying)
    share = math.ceil(runs / target.shares)
    tiling = choose(footprint, share, target)
    if is_plain() or (tiling.axis == -1 and not footprint.is_known):
        return tiling._replace(axis=0, avoid_library_kernels=False)
    is_small = (
        footprint.is_known
        and footprint.params <= 8 * _KIB
        and tiling.avoid_library_kernels
        and tiling.axis == 0
    )
    if not is_small or runs > _MOST_RUNS_EACH * points:
        return tiling
    # A wide product gains from twice the width, if each core still has two tiles.
    most = tiling.runs * (2 if share >= 4 * tiling.runs else 1)
    for size in (SIDE_BY_SIDE, SIDE_BY_SIDE // 2, SIDE_BY_SIDE // 4):
        if size <= most and math.ceil(points / size) * size <= MOST_PADDING * points:
            return tiling._replace(runs=size, shares_batch=True)
    return tiling


def largest_useful_tile(runs: int, target: Target) -> int:
    """Returns the largest tile that accelerators can use for so many runs."""
    return min(_LARGEST_TILE, _rounded_up(math.ceil(runs / target.shares)))


def _clamp(value: float, most: int) -> int:
    """Returns the largest power of two up to `value` and `most`, and at least 1."""
    return _memory.power_of_two(min(value, most))


def _peak(size: Footprint, other: int = 0) -> int:
    """Estimates a run's peak memory. Eight of its largest arrays is generous."""
    return 3 * size.carry + 8 * max(size.step, other, size.draw)


def _rounded_up(runs: int) -> int:
    """Rounds runs up to one of a few sizes of tile, since each is a compilation."""
    return 16 * math.ceil(runs / 16) if runs > 8 else _clamp(2 * runs - 1, 8)


def _on_cpu(size: Footprint, runs: int) -> tuple[int, int, bool]:
    """Returns a CPU's run axis, its most runs, and `avoid_library_kernels`.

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
    avoid_library_kernels = (
        size.has_small_products and size.step <= size.params <= 128 * _KIB
    )
    return 0, _clamp(budget / max(size.params, size.step), 64), avoid_library_kernels


def choose(footprint: Footprint, runs: int, target: Target) -> Tiling:
    """Returns the tiling for a device or thread that has `runs` runs to do."""
    if target.traits.tile_per_core:
        axis, most, avoid_library_kernels = _on_cpu(footprint, runs)
        most = _clamp(128 * _MIB / _peak(footprint, footprint.other), most)
        tile = min(most, _rounded_up(runs))
        return Tiling(tile, _SHORTEST_BLOCK, axis, avoid_library_kernels, None)
    memory = target.memory
    most = _clamp(memory / 2 / _peak(footprint), _LARGEST_TILE)
    tile = min(most, _rounded_up(runs))
    steps_that_fit = memory / 8 / max(1, footprint.draw * tile)
    steps_in_time = _MOST_WORK_IN_A_BLOCK / max(1, footprint.work * tile)
    block = _clamp(min(steps_that_fit, steps_in_time), _LONGEST_BLOCK)
    part = _clamp(memory / 64 / max(1, footprint.other), _LARGEST_TILE)
    return Tiling(tile, max(block, _SHORTEST_BLOCK), 0, False, part)

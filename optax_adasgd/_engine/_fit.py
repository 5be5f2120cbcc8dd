"""Chooses a tile, compiles it, and corrects it by the compiler's count of memory."""

import math
from collections.abc import Sequence

import jax

from optax_adasgd._engine import _memory, _sizing
from optax_adasgd._engine._devices import Target, target_of
from optax_adasgd._engine._executable import Executable, executable_for
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._traced import Place, Traced


def compile_for_threads(
    traced: Traced,
    tiling: Tiling,
    varying: tuple[Place, ...],
    target: Target,
    devices: Sequence[jax.Device],
) -> list[Executable]:
    """Returns an executable for each thread's device, as far as the memory allows."""
    # All compilations start before the first is waited for.
    executables = [
        executable_for(traced, tiling, varying, each, target.traits) for each in devices
    ]
    size = max(max(executable.needs) for executable in executables)
    if not target.traits.tile_per_core:
        return executables
    # A CPU's tiles share its memory, and its constants.
    room = (target.memory / 2) / max(1, size - traced.shared_bytes)
    return executables[: max(1, int(min(room, len(executables))))]


def fit(
    traced: Traced,
    runs: int,
    target: Target | None = None,
    *,
    varying: tuple[Place, ...] = (),
    points: int = 1,
    draws_ahead: bool = True,
    tasks: int | None = None,
) -> list[Executable]:
    """Compiles a tile that fits, and returns an executable for each thread to use.

    On an accelerator the tile also fills the memory, as far as there are runs.

    Args:
        traced: What one run does.
        runs: How many runs this process is to make, over all points.
        target: The devices and their memory; by default this process's.
        varying: The places of the scalars that differ between the points.
        points: How many points share the tiles.
        draws_ahead: Whether drawing for several steps at once saves any work.
        tasks: How many threads can be kept busy; by default one for each tile.

    Raises:
        ValueError: If one run does not fit.
    """
    target = target or target_of()
    tiling = _sizing.first_guess(traced, runs, points, target, varying)
    if not (draws_ahead or target.traits.loops_wait):
        tiling = tiling._replace(block=1)
    most = tiling.runs
    if not target.traits.tile_per_core:
        most = _sizing.largest_useful_tile(runs, target)
    while True:
        threads = tasks or math.ceil(runs / tiling.runs)
        devices = target.device_per_thread()[:threads]
        if tasks is None and _sizing.leave_cores_idle(threads, target):
            # All tiles start at once, and the system shares the cores among them.
            devices = target.device_per_thread(threads)
        executables = compile_for_threads(traced, tiling, varying, target, devices)
        needs = max(executable.needs for executable in executables)
        better, most = _memory.corrected(
            tiling, needs, target.memory, traced.shared_bytes, most
        )
        if better == tiling:
            return executables
        tiling = better

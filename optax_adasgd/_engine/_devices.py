"""The cores, the memory and the traits of the devices that this process may use."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from optax_adasgd._jaxpr import local_devices

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def _read(path: Path) -> str:
    """Returns a file's text, or none if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def _cgroups(controller: str) -> Iterator[Path]:
    """Yields the folders of this process's control group and of all above it."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        # Version 2 names no controllers. Version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            root = _CGROUPS / controller if controllers else _CGROUPS
            relative = Path(group.lstrip("/"))
            yield from (root / each for each in (relative, *relative.parents))


def _positive(text: str) -> float:
    """Parses a limit. A missing one is "max", -1 or no file at all, and gives inf."""
    return int(text) if text.strip().isdigit() and int(text) > 0 else math.inf


def cores() -> int:
    """Returns how many cores this process can keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    count = len(affinity(0)) if affinity else os.cpu_count() or 1
    for folder in _cgroups("cpu"):
        version_1 = [
            _read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        ]
        quota, period = map(_positive, _read(folder / "cpu.max").split() or version_1)
        if math.isfinite(quota) and math.isfinite(period):
            count = min(count, math.ceil(quota / period))
    return count


def memory() -> float:
    """Returns the bytes of memory that this process can fill; inf if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            limits.append(_positive(str(resource.getrlimit(kind)[0])))
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits.append(_positive(_read(folder / name)))
    return min(limits)


def check_room(what: str, size: int, advice: str) -> None:
    """Refuses arrays that would take more than half of the memory."""
    room = memory() / 2
    if size > room:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and there is room for "
            f"{room / 1e9:,.1f} GB. {advice}"
        )


class Traits(NamedTuple):
    """All that the engine knows of a kind of device.

    Attributes:
        tile_per_core: Whether each core takes small tiles, which fit its cache and get
            the layouts and rewrites for a CPU. Otherwise one tile fills the device.
        loops_wait: Whether a loop of unknown length waits for the host at each turn.
        rounds_products: Whether products of matrices default to a lower precision.
        calls_lapack: Whether LAPACK factors its matrices.
        memory: The bytes that it offers; None if it does not tell.
    """

    tile_per_core: bool
    loops_wait: bool
    rounds_products: bool
    calls_lapack: bool
    memory: float | None = None


CPU = Traits(
    tile_per_core=True, loops_wait=False, rounds_products=False, calls_lapack=True
)
ACCELERATOR = Traits(
    tile_per_core=False, loops_wait=True, rounds_products=True, calls_lapack=False
)
# If this is too much for a device that does not tell, its tile is halved later.
_USUAL_MEMORY = 8e9


def traits_of(device: jax.Device) -> Traits:
    """Returns a device's traits. Tests replace this, to treat a CPU as a GPU."""
    if device.platform == "cpu":
        return CPU._replace(memory=memory())
    try:
        statistics = device.memory_stats() or {}
    except RuntimeError:  # It is only described, not there.
        return ACCELERATOR
    return ACCELERATOR._replace(memory=statistics.get("bytes_limit"))


class Target(NamedTuple):
    """The devices that a job is compiled for, which are all of one kind."""

    devices: Sequence[jax.Device]
    traits: Traits

    @property
    def memory(self) -> float:
        """The bytes of each device."""
        return self.traits.memory or _USUAL_MEMORY

    @property
    def shares(self) -> int:
        """The number of equal shares into which a job's runs are divided."""
        # A CPU's virtual devices share its cores. Their number leaves the tile as it
        # is, and so the rounding too.
        return cores() if self.traits.tile_per_core else len(self.devices)

    def device_per_thread(self, threads: int | None = None) -> list[Any]:
        """Returns a device for each thread; by default, for each core or device."""
        threads = threads or max(self.shares, len(self.devices))
        return [self.devices[index % len(self.devices)] for index in range(threads)]


def target_of(device: jax.Device | None = None, memory: float | None = None) -> Target:
    """Returns the target of one device; by default, of all of this process's."""
    devices = local_devices() if device is None else [device]
    kinds = sorted({each.device_kind for each in devices})
    if len(kinds) > 1:
        raise ValueError(
            f"The devices are of several kinds ({', '.join(kinds)}), which round "
            "differently. Choose one with jax.default_device or CUDA_VISIBLE_DEVICES."
        )
    traits = traits_of(devices[0])
    if memory is not None:
        traits = traits._replace(memory=memory)
    if traits.memory is None and device is not None:
        raise ValueError(f"{device} does not tell its memory. Pass memory, in bytes.")
    return Target(devices, traits)

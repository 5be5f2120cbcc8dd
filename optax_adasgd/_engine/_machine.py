"""The cores and the memory that this process may use, in a container too."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
    if size > (room := memory() / 2):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and there is room for "
            f"{room / 1e9:,.1f} GB. {advice}"
        )

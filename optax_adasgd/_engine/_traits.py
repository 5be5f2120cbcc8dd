"""The traits of a device, from which the engine chooses its path."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from optax_adasgd._engine import _machine
from optax_adasgd._jaxpr import local_devices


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


def traits_of(device: Any) -> Traits:
    """Returns a device's traits. Tests replace this, to treat a CPU as a GPU."""
    if device.platform == "cpu":
        return CPU._replace(memory=_machine.memory())
    try:
        statistics = device.memory_stats() or {}
    except RuntimeError:  # It is only described, not there.
        return ACCELERATOR
    return ACCELERATOR._replace(memory=statistics.get("bytes_limit"))


class Target(NamedTuple):
    """The devices that a job is compiled for, which are all of one kind."""

    devices: Sequence[Any]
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
        return _machine.cores() if self.traits.tile_per_core else len(self.devices)

    def device_per_thread(self) -> list[Any]:
        """Returns a device for each thread."""
        threads = max(self.shares, len(self.devices))
        return [self.devices[index % len(self.devices)] for index in range(threads)]


def target_of(device: Any = None, memory: float | None = None) -> Target:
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

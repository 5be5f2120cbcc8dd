"""What a job would take on a device, with nothing run."""

import dataclasses
import math
from typing import Any

import jax

from optax_adasgd import _table
from optax_adasgd.engine.host import _tiling
from optax_adasgd.engine.host._plan import Plan
from optax_adasgd.graph import own_settings


@dataclasses.dataclass(frozen=True, repr=False)
class DryRun(_table.Tabular):
    """What `dry_run` found. It prints as a table.

    Attributes:
        device: The kind of device.
        memory: Its bytes.
        runs_at_once: The runs that one call of a program takes.
        measured_at_once: How many of those are measured at a time.
        step_bytes: What starting or stepping them takes, with the data.
        measuring_bytes: What measuring them takes.
        calls_at_once: How many calls the device works on side by side. On a CPU, each
            core makes its own. The bytes above are those of all of them together.
    """

    device: str
    memory: float
    runs_at_once: int
    measured_at_once: int
    step_bytes: int
    measuring_bytes: int
    calls_at_once: int = 1

    @property
    def bytes(self) -> int:
        """The job's peak on the device, by the compiler's count."""
        return max(self.step_bytes, self.measuring_bytes)

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        rows = [
            (
                name,
                f"{runs * self.calls_at_once:,}",
                _table.number(size / 1e9),
                f"{size / self.memory:.1%}",
            )
            for name, runs, size in (
                ("steps", self.runs_at_once, self.step_bytes),
                ("measuring", self.measured_at_once, self.measuring_bytes),
            )
        ]
        title = f"Compiled for {self.device}, with {self.memory / 1e9:,.3g} GB"
        return [_table.Table(title, ("", "runs at once", "GB", "share"), rows)]


def dry_run(
    plan: Plan, runs: int, device: Any, memory: int | None, block: int | None = None
) -> DryRun:
    """Compiles for `device`, or with None as this process would for its share."""
    with own_settings():
        if device is None:
            runs = math.ceil(runs / jax.process_count())
        target = _tiling.target(None if device is None else [device], memory)
        tiling = plan.fitted(runs, target=target, block=block)
        first = target.devices[0]
        needs, calls = plan.program(tiling, (), first).needs(), 1
    if first.platform == "cpu":
        most = min(len(_tiling.slots(target.devices)), math.ceil(runs / tiling.runs))
        calls = plan.tiles_on_a_cpu(max(needs), most, target)
    shared = plan.shared_bytes
    steps, measuring = (int(shared + calls * (size - shared)) for size in needs)
    sizes = tiling.runs, tiling.measured, steps, measuring, calls
    return DryRun(first.device_kind or first.platform, target.memory, *sizes)

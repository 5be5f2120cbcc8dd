"""`dry_run`: what a job would take on a device."""

import dataclasses
from typing import Any

from optax_adasgd import _table, _validate, engine
from optax_adasgd.graph import looped_operations, own_settings, unknown_operations
from optax_adasgd.montecarlo._arguments import (
    Optimizer,
    check_optimizer,
    checked_metrics,
)
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.runs import Metrics, maker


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
        unknown_operations: The JAX primitives of the step that the engine has no fast
            form of. On a CPU, they keep the step to the layout of plain `jax.vmap`.
        looped_operations: The primitives of the step for which `jax.vmap` would not
            give each run its own result. The runs of a call then step one by one.
        compiles_again_for: The primitives that hold a Python object, such as a
            callback. If there are any, each call of `simulate` compiles again.
    """

    device: str
    memory: float
    runs_at_once: int
    measured_at_once: int
    step_bytes: int
    measuring_bytes: int
    calls_at_once: int = 1
    unknown_operations: tuple[str, ...] = ()
    looped_operations: tuple[str, ...] = ()
    compiles_again_for: tuple[str, ...] = ()

    @property
    def bytes(self) -> int:
        """The job's peak on the device, by the compiler's count."""
        return max(self.step_bytes, self.measuring_bytes)

    def _notes(self) -> list[str]:
        """Returns a sentence for each thing that makes the job slower."""
        unknown, looped, again = map(
            ", ".join,
            (self.unknown_operations, self.looped_operations, self.compiles_again_for),
        )
        notes = []
        if looped:
            notes.append(
                f"The runs take each step one by one, because of {looped}: under "
                "jax.vmap, a run would not get its own result."
            )
        elif unknown:
            notes.append(
                f"The step keeps the layout of plain jax.vmap, because of {unknown}. "
                "On a CPU, that is slower for a small model."
            )
        if again:
            notes.append(
                f"Each call compiles again, because of {again}: it holds a Python "
                "object, such as a callback, that may have changed since the last call."
            )
        return notes

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        """Returns the table that this prints as."""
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
        columns = "", "runs at once", "GB", "share"
        return [_table.Table(title, columns, rows, self._notes())]


def memory_of(
    traced: engine.Traced,
    runs: int,
    device: Any,
    memory: int | None,
    block: int | None = None,
) -> DryRun:
    """Compiles for `device`, or with None as this process would for its share."""
    with own_settings():
        runs = engine.distributed.share_of(runs) if device is None else runs
        target = engine.target_of(None if device is None else [device], memory)
        executables = engine.fit(traced, runs, target, block=block)
    first, shared = executables[0], traced.shared_bytes
    # A CPU's threads share its memory. Other devices have one thread each.
    calls = len(executables) if first.device.platform == "cpu" else 1
    steps, measuring = (int(shared + calls * (size - shared)) for size in first.needs)
    sizes = first.tiling.runs, first.tiling.measured, steps, measuring, calls
    kind = first.device.device_kind or first.device.platform
    return DryRun(
        kind,
        target.memory,
        *sizes,
        unknown_operations=tuple(sorted(unknown_operations(traced.graphs.step))),
        looped_operations=tuple(sorted(looped_operations(traced.graphs.step))),
        compiles_again_for=tuple(sorted(traced.signature.unlisted)),
    )


def dry_run(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    runs: int,
    steps: int,
    metrics: Metrics = None,
    device: Any = None,
    memory: int | None = None,
) -> DryRun:
    """Compiles the programs that `simulate` would run, and runs nothing.

    The result tells the memory that the job takes, the operations that keep it from the
    fastest path, and those that make it compile again at each call.

    Args:
        problem: As for `simulate`.
        optimizer: As for `simulate`.
        oracle: As for `simulate`.
        runs: As for `simulate`.
        steps: As for `simulate`.
        metrics: As for `simulate`.
        device: One device for all the runs. It need not be there: take it from
            `jax.experimental.topologies`. By default, those that `simulate` would use.
        memory: The bytes that JAX may use on it, needed if it is not there.

    Raises:
        ValueError: For a bad argument, or if one run does not fit.

    Examples:
        >>> import optax_adasgd as oa
        >>> job = oa.problems.ill_conditioned(), oa.adasgd(1.0), oa.oracles.signs(1.0)
        >>> oa.dry_run(*job, runs=10**6, steps=1000).bytes < 10**7
        True
    """
    request = engine.Request.checked(runs, steps, 0, 0, None)
    if device is not None and not hasattr(device, "device_kind"):
        raise ValueError(
            f"device must be a JAX device, such as jax.devices()[0], got {device!r}."
        )
    if memory is not None:
        memory = int(_validate.positive("memory", memory))
    resolved = checked_metrics(problem, oracle, metrics)
    check_optimizer("optimizer", optimizer, problem)
    traced = engine.trace_run(maker(problem, oracle, resolved), optimizer)
    return memory_of(traced, request.runs, device, memory)

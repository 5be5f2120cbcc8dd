"""`dry_run`: what a job would take on a device."""

import dataclasses

import jax

from optax_adasgd import _engine, _table, _validate
from optax_adasgd._engine.runs import Metrics, maker
from optax_adasgd._jaxpr import looped_operations, own_settings, unknown_operations
from optax_adasgd.montecarlo import _arguments
from optax_adasgd.montecarlo._arguments import Optimizer
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem


@dataclasses.dataclass(frozen=True, repr=False)
class DryRun(_table.Tabular):
    """The result of `dry_run`: the memory that a simulation needs, and what slows it.

    It prints as a table. The runs are made in groups, and one call of the compiled
    program advances one group.

    Attributes:
        device: The kind of device that the simulation was compiled for.
        memory: The memory available on that device, in bytes.
        runs_at_once: The number of runs in one call of the compiled program.
        measured_at_once: The number of these runs whose metrics are evaluated at a
            time.
        step_bytes: The memory needed to initialize the runs or to take their steps,
            including the data.
        measuring_bytes: The memory needed to evaluate their metrics.
        calls_at_once: The number of calls that the device works on in parallel. On a
            CPU, each core makes its own. `step_bytes` and `measuring_bytes` are totals
            over all these calls.
        unknown_operations: The JAX primitives in the step for which the library has no
            fast implementation. On a CPU, they make the step keep the array layout of
            plain `jax.vmap`, which is slower for a small model.
        looped_operations: The primitives in the step for which `jax.vmap` would not
            give each run its own result. If there are any, the runs of a call take each
            step one after another.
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
        """The peak memory on the device in bytes, as the compiler counts it."""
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
        columns = "phase", "runs at once", "memory (GB)", "share of the device"
        return [_table.Table(title, columns, rows, self._notes())]


def memory_of(
    traced: _engine.Traced,
    runs: int,
    device: jax.Device | None,
    memory: int | None,
    *,
    draws_ahead: bool = True,
) -> DryRun:
    """Compiles for `device`, or with None as this process would for its share."""
    with own_settings():
        runs = _engine.distributed.share_of(runs) if device is None else runs
        target = _engine.target_of(device, memory)
        executables = _engine.fit(traced, runs, target, draws_ahead=draws_ahead)
    first = executables[0]
    shared = traced.shared_bytes
    # A CPU's threads share its memory. Other devices have one thread each.
    calls = len(executables) if target.traits.tile_per_core else 1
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


@_engine.keeping_interrupts()
def dry_run(
    problem: Problem | Loop,
    optimizer: Optimizer,
    oracle: Oracle,
    *,
    runs: int,
    steps: int,
    metrics: Metrics = None,
    device: jax.Device | None = None,
    memory: int | None = None,
) -> DryRun:
    """Compiles a simulation without running it, and reports the memory that it needs.

    The report also lists the operations that make the simulation slower, and those that
    make it compile again at each call of `simulate`.

    Args:
        problem: A `Problem` to minimize, or a `Loop` with your own training step.
        optimizer: An Optax transformation. A `Loop` may also take a dict or a tuple of
            them, or None.
        oracle: The source of randomness in the gradients, such as
            `oracles.minibatch(8)` or `oracles.gaussian(1.0)`. A `Loop` takes only
            `minibatch`, `epochs` or `exact`.
        runs: The number of runs that you plan to make.
        steps: The number of steps in each run.
        metrics: What to measure: a built-in name such as "final_loss", a function of
            the parameters, a `Metric`, or a list or dict of these. See `simulate` for
            the names and the default.
        device: One JAX device to compile all the runs for. It need not be attached to
            this machine: `jax.experimental.topologies` describes absent devices. By
            default, the devices that `simulate` would use.
        memory: The number of bytes that JAX may use on the device. It is required if
            the device is not attached.

    Returns:
        A `DryRun`, which prints as a table. Its `bytes` is the peak memory.

    Raises:
        ValueError: If an argument is invalid, or a single run does not fit in memory.

    Examples:
        >>> import optax_adasgd as oa
        >>> job = oa.problems.ill_conditioned(), oa.adasgd(1.0), oa.oracles.signs(1.0)
        >>> oa.dry_run(*job, runs=10**6, steps=1000).bytes < 10**7
        True
    """
    request = _engine.Request.checked(runs, steps, 0, 0, None)
    if device is not None and not hasattr(device, "device_kind"):
        raise ValueError(
            f"device must be a JAX device, such as jax.devices()[0], got {device!r}."
        )
    if memory is not None:
        memory = int(_validate.positive("memory", memory))
    resolved = _arguments.checked_metrics(problem, oracle, metrics)
    _arguments.check_optimizer("optimizer", optimizer, problem)
    traced = _engine.trace_run(maker(problem, oracle, resolved), optimizer)
    return memory_of(traced, request.runs, device, memory)

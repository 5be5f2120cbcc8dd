"""The outcome of `audit`."""

import dataclasses
from typing import NamedTuple

from optax_adasgd import _table

_MOST_ROWS = 6
_USUAL_CAUSES = (
    "The usual causes are:",
    "- A function has a side effect in Python, such as updating a counter or drawing "
    "from np.random. Under jit, that happens only during tracing. Keep such values in "
    "the state, and draw with jax.random.",
    "- The state holds a Python number, which becomes a 32-bit array under jit. For an "
    "integer t, 2 ** -t then uses integer arithmetic. Write 2.0 ** -t.",
    "- The step depends on the order of a dict, as in batch.values(). Under jit, the "
    "keys are sorted. Read the entries by their keys.",
    "- A jitted function reads a global variable that has changed. The Python loop "
    "then uses JAX's cached trace, with the old value. Call jax.clear_caches().",
    "If none applies, set the environment variable OPTAX_ADASGD_PLAIN=1, which turns "
    "off this library's optimizations. If the two then agree, the library has a bug.",
)


class Difference(NamedTuple):
    """The entry of a leaf, a log or a metric in which the two differ most."""

    name: str
    in_python: float
    in_engine: float


@dataclasses.dataclass(frozen=True, repr=False)
class Audit(_table.Tabular):
    """The outcome of `audit`, which compares one run with a plain Python loop.

    The object is true if the library's compiled run agrees with the Python loop.
    Printing it shows a report.

    Attributes:
        step: The first step at which the two differ, or None if they agree. Step 0 is
            the initial state.
        differences: A record for each leaf of the state, log or metric that differs at
            that step. It has the `name`, and the two values of the entry that differs
            most: `in_python`, and `in_engine` for the compiled run.
        reached: The last step at which there was something to compare.
        ended_by: The reason why the audit stopped early although the two agreed, or
            None if it did not.
        uncompared: A dict of the leaves, logs and metrics that could not be compared at
            some step, because rounding errors were about as large as their change. It
            maps each name to the first such step.
        run: The number of the audited run.
        seed: The seed of the job.
    """

    step: int | None
    differences: tuple[Difference, ...]
    reached: int
    ended_by: str | None
    uncompared: dict[str, int]
    run: int
    seed: int

    @property
    def agrees(self) -> bool:
        """Whether the two agree, apart from what rounding errors can explain."""
        return self.step is None

    def __bool__(self) -> bool:
        return self.agrees

    def _tables(self, *, brief: bool) -> list[_table.Table]:
        which = f"In run {self.run:,} of seed {self.seed}, the compiled code"
        if self.step is not None:
            when = f"at step {self.step:,}" if self.step else "at the start"
            rows = [
                (name, _table.number(ours, 8), _table.number(theirs, 8))
                for name, ours, theirs in self.differences[:_MOST_ROWS]
            ]
            more = len(self.differences) - len(rows)
            notes = [*([f"{more} more values differ."] if more else []), *_USUAL_CAUSES]
            lead = f"{which} DIFFERS from a Python loop {when}."
            columns = "what differs", "Python loop", "compiled"
            return [_table.Table("", columns, rows, notes, lead)]
        notes = []
        if self.ended_by is not None:
            notes.append(f"The audit ended there, because {self.ended_by}.")
        if self.uncompared:
            first, *others = self.uncompared
            notes.append(
                f"At some steps, {first}"
                + (f" and {len(others)} more" if others else "")
                + " could not be compared, because rounding errors are about as large "
                "as a step's change. That is usual in 16 bits, for AdaSGD's field "
                "rounding_error, and for a gradient that is zero but for rounding."
            )
        lead = f"{which} agrees with a Python loop up to step {self.reached:,}."
        return [_table.Table(notes=notes, lead=lead)]

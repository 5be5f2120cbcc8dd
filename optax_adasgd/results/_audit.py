"""The outcome of `audit`."""

import dataclasses
from typing import NamedTuple

from optax_adasgd import _table

_MOST_ROWS = 6
_USUAL_CAUSES = (
    "The usual causes:",
    "- A function keeps something in Python, such as a counter, a flag or a generator "
    "of np.random. Under jit that is frozen. Keep it in the state.",
    "- A Python number of the state is an array under jit, with 32-bit arithmetic: "
    "2 ** -t is then an integer. Write 2.0 ** -t.",
    "- The step goes by the order of a dict, as in batch.values(). Under jit the keys "
    "are sorted. Read the entries by their keys.",
    "- A jitted function reads a global that has changed. Your Python loop then runs "
    "the old trace, and the engine a new one. Call jax.clear_caches().",
    "If none applies, try OPTAX_ADASGD_PLAIN=1. If that helps, the engine is at fault.",
)


class Difference(NamedTuple):
    """The entry of a leaf, a log or a metric in which the two differ most."""

    name: str
    in_python: float
    in_engine: float


@dataclasses.dataclass(frozen=True, repr=False)
class Audit(_table.Tabular):
    """The outcome of `audit`, which compares one run with a plain Python loop.

    The object is true if the library's compiled run (the "engine") agrees with the
    Python loop. Printing it shows a report.

    Attributes:
        step: The first step at which the two differ, or None if they agree. Step 0 is
            the initial state.
        differences: A record for each leaf of the state, log or metric that differs at
            that step. It has the `name`, and the values `in_python` and `in_engine` of
            the entry that differs most.
        reached: The last step at which there was something to compare.
        ended_by: The reason why the audit stopped early although the two agreed, or
            None if it did not.
        uncompared: A dict of the leaves, logs and metrics that could not be compared at
            some step, because rounding errors alone determined their values. It maps
            each name to the first such step.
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
        which = f"In run {self.run:,} of seed {self.seed}, the engine"
        if self.step is not None:
            when = f"at step {self.step:,}" if self.step else "at the start"
            rows = [
                (name, _table.number(ours, 8), _table.number(theirs, 8))
                for name, ours, theirs in self.differences[:_MOST_ROWS]
            ]
            more = len(self.differences) - len(rows)
            notes = [*([f"{more} more differ."] if more else []), *_USUAL_CAUSES]
            lead = f"{which} DIFFERS from a Python loop {when}."
            columns = "what differs", "Python loop", "engine"
            return [_table.Table("", columns, rows, notes, lead)]
        notes = []
        if self.ended_by is not None:
            notes.append(f"The audit reached no further: {self.ended_by}.")
        if self.uncompared:
            first, *others = self.uncompared
            notes.append(
                f"Rounding errors alone decide {first}"
                + (f" and {len(others)} more" if others else "")
                + " at some steps, where there was nothing to compare. That is usual "
                "for a gradient that is zero but for rounding."
            )
        lead = f"{which} agrees with a Python loop up to step {self.reached:,}."
        return [_table.Table(notes=notes, lead=lead)]

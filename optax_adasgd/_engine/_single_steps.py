"""One run of a job, a step at a time and from any carry, for an audit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd._engine._executable import Executable
from optax_adasgd._engine._tile import Window, split
from optax_adasgd._engine._traced import Inputs, Leaves, Traced
from optax_adasgd._jaxpr import evaluate, own_settings, with_rounding_errors

# A decision that rounding can flip goes either way in about half of the evaluations.
_EVALUATIONS_WITH_ERRORS = 48


class Outputs(NamedTuple):
    """What a start, a step or a measurement of one run gives.

    Attributes:
        values: The outputs of the program that `simulate` uses.
        with_rounding_errors: Yields those of the stage's own graph, without rewrites,
            several times with other rounding errors. It computes them on demand.
    """

    values: Leaves
    with_rounding_errors: Iterator[Leaves]


class SingleSteps:
    """Calls an executable for one run, which fills the whole tile with its copies."""

    def __init__(
        self, traced: Traced, executable: Executable, seed: int, run: int
    ) -> None:
        self._traced = traced
        self._executable = executable
        self._run = np.uint32(run)
        self._inputs = traced.inputs_on(executable.device, seed, traced.scalars)
        self._run_ids = np.full(executable.tiling.runs, self._run)

    def _tile_of(self, carry: Leaves) -> Leaves:
        """Returns a tile's carry with this one in every run, and an empty window."""
        _, window = split(self._executable.carry)
        own = [_numerics.on_host(leaf) for leaf in self._traced.as_carry(carry)]
        own += [np.zeros(len(self._traced.logs), leaf.dtype) for leaf in window]
        return self._executable.from_runs([leaf[None] for leaf in own])

    def _last_run(self, tile: Leaves) -> tuple[Leaves, Window]:
        """Returns the carry and the window of the last run in a tile."""
        last = [leaf[-1] for leaf in self._executable.to_runs(tile)]
        return split(list(map(_numerics.with_keys, last, self._executable.carry)))

    def _with_errors(self, stage: str, *args: Any) -> Iterator[Leaves]:
        """Yields a stage's outputs, each time with other rounding errors."""
        graphs = self._traced.graphs

        def with_errors(inputs: Inputs, salt: jax.Array, args: Leaves) -> Leaves:
            if stage == "step":
                run, t, *carry = args
                draw = evaluate(graphs.draw, [*inputs.draw, run, t])
                args = [t, *carry, *draw]
            all_inputs = getattr(inputs, stage) + args
            return with_rounding_errors(getattr(graphs, stage), all_inputs, salt)

        def compile_it() -> Any:
            with own_settings(), jax.debug_key_reuse(False):
                jitted = jax.jit(with_errors)
                return jitted.lower(self._inputs, np.uint32(0), list(args)).compile()

        program = self._traced.compiled((stage, self._executable.device), compile_it)
        generator = np.random.default_rng(0)
        for _ in range(_EVALUATIONS_WITH_ERRORS):
            salt = generator.integers(2**32, dtype=np.uint32)
            with own_settings():
                outputs = program(self._inputs, salt, list(args))
            yield outputs

    @own_settings()
    def start(self) -> Outputs:
        """Returns the leaves of the first carry."""
        carry, _ = self._last_run(self._executable.start(self._inputs, self._run_ids))
        return Outputs(carry, self._with_errors("start", self._run))

    @own_settings()
    def step(self, t: int, carry: Leaves) -> Outputs:
        """Returns the leaves of the carry after step t, and then the step's logs."""
        before = self._tile_of(carry)
        calls = self._executable.advance(self._inputs, self._run_ids, before, t - 1, t)
        _, tile = next(calls)
        after, window = self._last_run(tile)
        logs = np.where(window.steps > 0, window.total, np.nan)
        carry = self._traced.as_carry(carry)
        with_errors = self._with_errors("step", self._run, np.int32(t), *carry)
        return Outputs([*after, *logs], with_errors)

    @own_settings()
    def measure(self, t: int, carry: Leaves) -> tuple[Outputs, str | None]:
        """Returns the metrics after step t, without logs, and what has diverged."""
        rows = self._executable.measure(self._inputs, t, self._tile_of(carry))
        *values, cause = rows[-1]
        carry = self._traced.as_carry(carry)
        no_logs = [np.full((), np.nan, rows.dtype)] * len(self._traced.logs)
        other_rows = self._with_errors("measure", np.int32(t), *carry, *no_logs)
        other_values = (list(np.asarray(row)[:-1]) for (row,) in other_rows)
        diverged_by = self._traced.causes[int(cause) - 1] if cause else None
        return Outputs(values, other_values), diverged_by

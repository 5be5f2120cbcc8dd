"""One run of a job, a step at a time and from any carry, for an audit."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd._engine import _tile
from optax_adasgd._engine._executable import Executable
from optax_adasgd._engine._sharing import varying_leaves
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


def _on_the_host(function: Callable[[Any], Any], leaf: Any) -> Any:
    """Applies a NumPy function of the leading or trailing axis, to keys too."""
    if not _numerics.is_key(leaf):
        return function(np.asarray(leaf))
    words = np.moveaxis(np.asarray(jax.random.key_data(leaf)), -1, 0)
    changed = np.stack(list(map(function, words)), -1)
    return jax.random.wrap_key_data(jnp.asarray(changed), dtype=leaf.dtype)


class SingleSteps:
    """Calls an executable for one run, which fills the whole tile with its copies."""

    def __init__(
        self, traced: Traced, executable: Executable, seed: int, run: int
    ) -> None:
        self._traced, self._executable, self._run = traced, executable, np.uint32(run)
        self._inputs = traced.inputs_on(executable.device, seed, traced.scalars)
        self._run_ids = np.full(executable.tiling.runs, self._run)
        self._varying = varying_leaves(traced).carry
        self._windows: Leaves = []

    def _spread(self, carry: Leaves) -> Leaves:
        """Returns a tile's carry with this one in every run, and empty windows."""
        tiling, device = self._executable.tiling, self._executable.device

        def copies(x: Any) -> Any:
            return np.repeat(np.expand_dims(x, tiling.axis), tiling.runs, tiling.axis)

        pairs = zip(carry, self._varying, strict=True)
        tile = [_on_the_host(copies if varies else np.array, x) for x, varies in pairs]
        tile = jax.device_put(tile, device, may_alias=False)
        return self._executable.with_empty_windows(tile + self._windows)

    def _last_run(self, tile: Leaves) -> Leaves:
        """Returns the leaves of the last run in a tile's carry."""
        take = functools.partial(np.take, indices=-1, axis=self._executable.tiling.axis)
        # Any further leaves are those of windows, which each run has for itself.
        pairs = itertools.zip_longest(tile, self._varying, fillvalue=True)
        return [_on_the_host(take if varies else np.array, x) for x, varies in pairs]

    def _with_errors(self, stage: str, *args: Any) -> Iterator[Leaves]:
        """Yields a stage's outputs, each time with other rounding errors."""
        graphs = self._traced.graphs

        def with_errors(inputs: Inputs, salt: jax.Array, args: Leaves) -> Leaves:
            if stage == "step":
                run, t, *carry = args
                args = [t, *carry, *evaluate(graphs.draw, [*inputs.draw, run, t])]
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
        tile = self._executable.start(self._inputs, self._run_ids)
        count = len(jax.tree.leaves(self._traced.carry))
        self._windows = tile[count:]
        carry = self._last_run(tile[:count])
        return Outputs(carry, self._with_errors("start", self._run))

    @own_settings()
    def step(self, t: int, carry: Leaves) -> Outputs:
        """Returns the leaves of the carry after step t, and then the step's logs."""
        carry, fixed = self._traced.as_carry(carry), (self._inputs, self._run_ids)
        ((_, tile),) = self._executable.advance(*fixed, self._spread(carry), t - 1, t)
        after = self._last_run(tile)
        windows = _tile.windows_in(after[len(carry) :])
        logs = [x.sum.total if x.steps else np.float32(np.nan) for x in windows]
        with_errors = self._with_errors("step", self._run, np.int32(t), *carry)
        return Outputs(after[: len(carry)] + logs, with_errors)

    @own_settings()
    def measure(self, t: int, carry: Leaves) -> tuple[Outputs, str | None]:
        """Returns the metrics after step t, without logs, and what has diverged."""
        traced, carry = self._traced, self._traced.as_carry(carry)
        rows = self._executable.measure(self._inputs, t, self._spread(carry))
        *values, cause = rows[-1]
        no_logs = [np.full((), np.nan, rows.dtype)] * len(traced.logs)
        with_errors = self._with_errors("measure", np.int32(t), *carry, *no_logs)
        outputs = Outputs(values, (list(np.asarray(x)[:-1]) for (x,) in with_errors))
        return outputs, traced.causes[int(cause) - 1] if cause else None

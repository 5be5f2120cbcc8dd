"""One run of a job, a step at a time and from any carry, for an audit."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _numerics
from optax_adasgd.engine.host import _plan
from optax_adasgd.engine.host._runner import with_empty_windows
from optax_adasgd.engine.traced import _logs, _rounding
from optax_adasgd.engine.traced._tile import Leaves
from optax_adasgd.graph import evaluate, own_settings

# A decision that rounding can flip goes either way in about half of the evaluations.
_EVALUATIONS_WITH_ERRORS = 48


class Outputs(NamedTuple):
    """What one stage of a run gives.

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
    """Runs the programs for a job of `runs` runs, with the run `run` in every lane."""

    def __init__(self, plan: _plan.Plan, seed: int, run: int, runs: int) -> None:
        self._plan, self._run = plan, np.uint32(run)
        with own_settings():
            self._tiling = plan.fitted(runs)
            (self._worker,) = plan.workers(self._tiling, seed, 1, plan.numbers)
        self._runs = np.full(self._tiling.runs, self._run)
        self._windows: Leaves = []

    def _spread(self, carry: Leaves) -> Leaves:
        """A tile's carry that has this one in every lane, and empty windows."""

        def copies(x: Any) -> Any:
            one = np.expand_dims(x, self._tiling.axis)
            return np.repeat(one, self._tiling.runs, self._tiling.axis)

        tile = [_on_the_host(copies, leaf) for leaf in carry]
        tile = jax.device_put(tile, self._worker.device, may_alias=False)
        return with_empty_windows(self._plan, self._worker, tile + self._windows)

    def _last_lane(self, tile: Leaves) -> Leaves:
        take = functools.partial(np.take, indices=-1, axis=self._tiling.axis)
        return [_on_the_host(take, leaf) for leaf in tile]

    def _with_errors(self, stage: int, *args: Any) -> Iterator[Leaves]:
        graphs, fixed = self._plan.outline.graphs, self._worker.fixed

        def with_errors(fixed: Any, salt: jax.Array, args: Leaves) -> Leaves:
            graph = graphs[stage]
            if graph is graphs.step:
                run, t, *carry = args
                draw = evaluate(graphs.draw, [*fixed.draw, run, t])
                args = [t, *carry, *draw]
            return _rounding.with_rounding_errors(graph, fixed[stage] + args, salt)

        jitted = self._plan.kept(
            ("rounding", stage), lambda: _compiled(with_errors, fixed, args)
        )
        salts = np.random.default_rng(0).integers(
            2**32, size=_EVALUATIONS_WITH_ERRORS, dtype=np.uint32
        )
        for salt in salts:
            with own_settings():
                outputs = jitted(fixed, salt, list(args))
            yield outputs

    @own_settings()
    def start(self) -> Outputs:
        """The leaves of the first carry."""
        tile = self._worker.program.start(self._worker.fixed, self._runs)
        count = len(jax.tree.leaves(self._plan.outline.carry))
        self._windows = tile[count:]
        return Outputs(self._last_lane(tile[:count]), self._with_errors(0, self._run))

    @own_settings()
    def step(self, t: int, carry: Leaves) -> Outputs:
        """The leaves of the carry after step t, and then the step's logs."""
        carry, span = self._plan.outline.as_carry(carry), np.array([t - 1, t], np.int32)
        program, fixed, _ = self._worker
        tile = program.advance(fixed, self._runs, span, self._spread(carry))
        after = self._last_lane(tile)
        windows = _logs.windows_in(after[len(carry) :])
        logs = [x.sum.total if x.steps else np.float32(np.nan) for x in windows]
        with_errors = self._with_errors(2, self._run, np.int32(t), *carry)
        return Outputs(after[: len(carry)] + logs, with_errors)

    @own_settings()
    def measure(self, t: int, carry: Leaves) -> tuple[Outputs, str | None]:
        """The metrics after step t but with no logs, and any cause of divergence."""
        outline, (program, fixed, _) = self._plan.outline, self._worker
        carry = outline.as_carry(carry)
        rows = program.measure(fixed, np.int32(t), self._spread(carry))
        *values, cause = np.asarray(rows)[-1]
        no_logs = [np.full((), np.nan, rows.dtype)] * len(outline.logs)
        with_errors = self._with_errors(3, np.int32(t), *carry, *no_logs)
        outputs = Outputs(values, (list(np.asarray(x)[:-1]) for (x,) in with_errors))
        return outputs, outline.causes[int(cause) - 1] if cause else None


def _compiled(function: Callable[..., Leaves], fixed: Any, args: Sequence[Any]) -> Any:
    with own_settings(), jax.debug_key_reuse(False):
        return jax.jit(function).lower(fixed, np.uint32(0), list(args)).compile()

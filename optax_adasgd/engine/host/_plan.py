"""A traced trajectory with its arrays: what identifies a job, and what runs it."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import problems, tracing
from optax_adasgd.engine.host._program import Program
from optax_adasgd.engine.traced import _outline, _trajectory
from optax_adasgd.engine.traced._outline import Stages
from optax_adasgd.engine.traced._tile import Leaves, Tile, Tiling
from optax_adasgd.engine.traced._trajectory import Shared, Trajectory


def _label(oracle: object) -> str:
    """The oracle's repr, unless that holds an address and so differs on every day."""
    text = repr(oracle)
    return type(oracle).__name__ if " at 0x" in text else text


def shared_values(seed: int, point: Mapping[str, float]) -> Shared:
    """The `Shared` of a job, in the precision of the x64 mode."""
    dtype = jnp.result_type(float)
    with np.errstate(over="ignore"):
        numbers = {name: np.asarray(value, dtype) for name, value in point.items()}
    return Shared(_trajectory.seed_words(seed), numbers)


class Worker(NamedTuple):
    """A program, and on its device the arguments that stay fixed during a job."""

    program: Program
    fixed: Stages[Leaves]


class Plan:
    """A trajectory as it was when this was made. Making one compiles nothing.

    Args:
        trajectory: What one run does.
        pool: The constants of the call that this plan belongs to.
        point: The names of the numbers that a sweep passes to its optimizer.

    Attributes:
        outline: The trace. Its constants are `tracing.Constant`s.
        signature: Its structure.
        description: What a results file records of it.
    """

    def __init__(
        self, trajectory: Trajectory, pool: tracing.Pool, point: Iterable[str] = ()
    ) -> None:
        # Python's floats, so that they take the parameters' dtype as a literal would.
        shared = Shared(_trajectory.seed_words(0), dict.fromkeys(point, 0.0))
        with tracing.own_settings():
            outline = _outline.outline(trajectory, shared)
            graphs = (
                dataclasses.replace(g, constants=tuple(map(pool.keep, g.constants)))
                for g in outline.graphs
            )
            self.outline = dataclasses.replace(outline, graphs=Stages(*graphs))
        self.signature = tracing.signature(self.outline.graphs)
        params = outline.params
        dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(params)}
        self.description = {
            "problem": problems.describe(trajectory.problem, params),
            "oracle": _label(trajectory.oracle),
            "dtype": " and ".join(sorted(dtypes)),
            "stream": _trajectory.STREAM,
        }
        self._programs: dict[tuple[Tiling, Any], Program] = {}

    def digest(self, point: Mapping[str, float]) -> str:
        """A hash of all that a run's numbers depend on, but for its seed and number."""
        constants = [[c.hash for c in graph.constants] for graph in self.outline.graphs]
        text = json.dumps([self.signature.text, constants, sorted(point.items())])
        return hashlib.sha256(text.encode()).hexdigest()

    def fixed(self, shared: Shared, device: Any) -> Stages[Leaves]:
        """The first inputs of each graph, on `device`."""
        leaves = jax.device_put(jax.tree.leaves(shared), device)
        return Stages(
            *(
                [*(c.on(device) for c in g.constants), *leaves]
                for g in self.outline.graphs
            )
        )

    def worker(self, tiling: Tiling, shared: Shared, device: Any) -> Worker:
        """What `device` needs to make runs. It compiles unless an equal job has."""
        fixed, variant = self.fixed(shared, device), (tiling, device)
        if variant not in self._programs:
            make = functools.partial(Program, Tile(self.outline, tiling), fixed, device)
            self._programs[variant] = tracing.compiled(self.signature, variant, make)
        return Worker(self._programs[variant], fixed)

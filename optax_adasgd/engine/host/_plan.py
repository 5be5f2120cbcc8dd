"""A traced trajectory with its arrays: what identifies a job, and what runs it."""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import problems, tracing
from optax_adasgd.engine.host import _tiling
from optax_adasgd.engine.host._program import Program
from optax_adasgd.engine.traced import _outline, _trajectory
from optax_adasgd.engine.traced._outline import Stages
from optax_adasgd.engine.traced._tile import Leaves, Tile, Tiling
from optax_adasgd.engine.traced._trajectory import Shared, Trajectory

_T = TypeVar("_T")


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
    device: Any


class Plan:
    """A trajectory as it was when this was made. Making one compiles nothing.

    Args:
        trajectory: What one run does.
        pool: The constants of the call that this plan belongs to.
        point: The names of the numbers that a sweep passes to its optimizer.
        compile_quickly: For a step of so many small kernels that none gains by tuning.

    Attributes:
        outline: The trace. Its constants are `tracing.Constant`s.
        signature: Its structure.
        description: What a results file records of it.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        pool: tracing.Pool,
        point: Iterable[str] = (),
        *,
        compile_quickly: bool = False,
    ) -> None:
        self._quickly = compile_quickly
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
        self._kept: dict[Hashable, Any] = {}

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

    @functools.cached_property
    def _rewritten(self) -> _outline.Outline:
        return self.outline.for_cpu()

    def outline_for(self, platform: str) -> _outline.Outline:
        """What a device of this kind runs."""
        if platform == "cpu" and not _tiling.is_plain():
            return self._rewritten
        return self.outline

    def kept(self, variant: Hashable, make: Callable[[], _T]) -> _T:
        """`make()`, or what it gave for this variant of this job or an equal one."""
        key = variant, _tiling.is_plain()
        if key not in self._kept:
            self._kept[key] = tracing.compiled(self.signature, key, make)
        made: _T = self._kept[key]
        return made

    def tiling(self, runs: int, *, as_in_0_1: bool = False) -> Tiling:
        """The tiling for a process that has `runs` runs to do."""
        devices = jax.local_devices()
        platform = devices[0].platform
        footprint = self.kept(platform, lambda: self.outline_for(platform).footprint)
        tiling = _tiling.for_devices(footprint, runs, devices)
        if as_in_0_1 and platform == "cpu":
            share = math.ceil(runs / _tiling.ways(devices))
            return _tiling.of_release_0_1(self.outline.footprint, share, tiling.block)
        return tiling

    def worker(self, tiling: Tiling, shared: Shared, device: Any) -> Worker:
        """What `device` needs to make runs. It compiles unless an equal job has."""
        fixed = self.fixed(shared, device)

        def make() -> Program:
            outline = self.outline
            if tiling.rewritten:
                outline = self.outline_for(device.platform)
            if tiling.rewritten and tiling.own_loops:
                outline = outline.for_own_loops(products=tiling.axis == 0)
            return Program(Tile(outline, tiling), fixed, device, quickly=self._quickly)

        return Worker(self.kept((tiling, device, self._quickly), make), fixed, device)

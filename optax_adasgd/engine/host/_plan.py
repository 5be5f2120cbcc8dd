"""A traced trajectory with its arrays: what identifies a job, and what runs it."""

import dataclasses
import functools
import hashlib
import json
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd import _warn, problems, tracing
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


def _traced(
    trajectory: Trajectory, shared: Shared, pool: tracing.Pool
) -> _outline.Outline:
    with tracing.own_settings():
        outline = _outline.outline(trajectory, shared)
        graphs = (
            dataclasses.replace(g, constants=tuple(map(pool.keep, g.constants)))
            for g in outline.graphs
        )
        return dataclasses.replace(outline, graphs=Stages(*graphs))


def _digest(
    outline: _outline.Outline, signature: tracing.Signature, point: Mapping[str, float]
) -> str:
    constants = [[c.hash for c in graph.constants] for graph in outline.graphs]
    text = json.dumps([signature.text, constants, sorted(point.items())])
    return hashlib.sha256(text.encode()).hexdigest()


@functools.lru_cache(maxsize=1024)
def _seen(digest: str) -> threading.Event:
    """Set once two traces have had this digest."""
    return threading.Event()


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
    ) -> None:
        # Python's floats, so that they take the parameters' dtype as a literal would.
        shared = Shared(_trajectory.seed_words(0), dict.fromkeys(point, 0.0))
        with tracing.one_moment():
            self.outline = _traced(trajectory, shared, pool)
            self.signature = tracing.signature(self.outline.graphs)
            self._check_repeats(lambda: _traced(trajectory, shared, pool))
        params = self.outline.params
        dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(params)}
        self.description = {
            "problem": problems.describe(trajectory.problem, params),
            "oracle": _label(trajectory.oracle),
            "dtype": " and ".join(sorted(dtypes)),
            "stream": _trajectory.STREAM,
        }
        self._kept: dict[Hashable, Any] = {}

    def _check_repeats(self, trace: Callable[[], _outline.Outline]) -> None:
        """Warns if a second trace differs. An earlier call's counts as one."""
        seen = _seen(self.digest({}))
        if not seen.is_set():
            again = trace()
            if _digest(again, tracing.signature(again.graphs), {}) == self.digest({}):
                seen.set()
            else:
                _warn.warn(
                    "Two traces of this job differ, as when a function draws from "
                    "np.random or random. What it drew once will serve all runs and "
                    "steps. Draw with jax.random, from the key that the start, a "
                    "step or an oracle gets."
                )

    def digest(self, point: Mapping[str, float]) -> str:
        """A hash of all that a run's numbers depend on, but for its seed and number."""
        return _digest(self.outline, self.signature, point)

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

    def tiling(self, runs: int) -> Tiling:
        """The tiling for a process that has `runs` runs to do."""
        devices = tracing.devices()
        platform = devices[0].platform
        footprint = self.kept(platform, lambda: self.outline_for(platform).footprint)
        return _tiling.for_devices(footprint, runs, devices)

    def worker(self, tiling: Tiling, shared: Shared, device: Any) -> Worker:
        """What `device` needs to make runs. It compiles unless an equal job has."""
        fixed = self.fixed(shared, device)

        def make() -> Program:
            outline = self.outline_for(device.platform)
            if tiling.own_loops:
                outline = outline.for_own_loops(products=tiling.axis == 0)
            return Program(Tile(outline, tiling), fixed, device)

        return Worker(self.kept((tiling, device), make), fixed, device)

    def workers(self, tiling: Tiling, shared: Shared, most: int) -> list[Worker]:
        """One for each tile to keep in flight, as far as the memory allows."""
        slots = _tiling.slots(tracing.devices())[:most]
        if slots[0].platform == "cpu":
            room = self.worker(tiling, shared, slots[0]).program.tiles_that_fit()
            slots = slots[: max(1, int(min(room / 2, len(slots))))]
        return [self.worker(tiling, shared, device) for device in slots]

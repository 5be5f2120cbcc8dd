"""Guesses from a run's graphs how many runs and steps to take at once."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from optax_adasgd import _jaxpr
from optax_adasgd._engine import _memory
from optax_adasgd._engine._devices import Target, Traits, target_of
from optax_adasgd._engine._for_device import for_device, is_plain
from optax_adasgd._engine._sharing import varying_leaves
from optax_adasgd._engine._tile import Tiling
from optax_adasgd._engine._traced import Place, Stages, Traced
from optax_adasgd._jaxpr import Equation, Graph, cpu
from optax_adasgd._numerics import nbytes


class Footprint(NamedTuple):
    """The bytes that one run needs, and the traits that decide its tiling.

    What all runs share, such as frozen weights, counts only under `shared`.

    Attributes:
        params: Its parameters.
        carry: All that it remembers between steps.
        draw: One step's randomness.
        step: The largest array that every step computes.
        other: The largest array of its start, of a measurement, or of a branch that
            all runs take or skip together.
        shared: The shared arrays that a step reads whole, and not only some rows of.
        work: The multiply-adds of a step, roughly.
        has_matrices: Whether a parameter has more than one axis.
        has_small_products: Whether a step multiplies small matrices.
        is_known: Whether shortcuts are known to be right for all of a step.
    """

    params: int
    carry: int
    draw: int
    step: int
    other: int
    shared: int
    work: float
    has_matrices: bool
    has_small_products: bool
    is_known: bool


def _where(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """Returns the items whose flag is set."""
    return list(itertools.compress(items, flags))


def _largest(equations: Sequence[Equation]) -> int:
    """Returns the size of the largest array of these equations and their bodies."""
    within = _jaxpr.walk(Graph((), tuple(equations), ()))
    return _jaxpr.largest_array(each for each in within if not each.bodies)


def _per_run(graph: Graph, inputs: Sequence[bool]) -> list[Equation]:
    """Returns the equations that each run computes for itself."""
    varying = _jaxpr.varying_ids(graph, inputs)
    return [e for e in graph.equations if not varying.isdisjoint(map(id, e.outputs))]


def _bytes_read_whole(
    step: Graph, inputs: Sequence[bool], equations: Sequence[Equation]
) -> int:
    """Returns the size of the shared input arrays that more than a gather reads."""
    read = _jaxpr.inputs_read_whole(equations)
    shared = _where(step.inputs, [not varies for varies in inputs])
    return nbytes([var.aval for var in shared if id(var) in read and var.aval.shape])


def _parameter_bytes(traced: Traced, leaves: Sequence[Any]) -> int:
    """Returns the size of these leaves, less the optimizer's state in a loop's."""
    starts = [x.args for x in traced.optimizer_calls or () if x.method == "init"]
    return min(nbytes(leaves), nbytes(starts) or nbytes(leaves))


def footprint_of(
    traced: Traced, traits: Traits, varying: tuple[Place, ...] = ()
) -> Footprint:
    """Returns the footprint on this kind of device, if these scalars vary in a tile."""

    def make() -> Footprint:
        start, draw, step, measure = for_device(traced, traits).graphs
        leaves = varying_leaves(traced, varying)
        inputs = leaves.inputs
        carry = _where(jax.tree.leaves(traced.carry), leaves.carry)
        params = _where(carry, _where(traced.is_parameter, leaves.carry))
        usual = _jaxpr.without_skipped(step, inputs.step)
        own = _per_run(step, inputs.step)
        others = _per_run(start, inputs.start) + _per_run(measure, inputs.measure)
        is_usual = set(map(id, usual))
        return Footprint(
            params=max(1, _parameter_bytes(traced, params)),
            carry=max(1, nbytes(carry)),
            draw=nbytes(draw.shapes),
            step=_largest([each for each in own if id(each) in is_usual]),
            other=_largest(others + [each for each in own if id(each) not in is_usual]),
            shared=_bytes_read_whole(step, inputs.step, usual),
            work=_jaxpr.multiply_adds(Graph((), tuple(usual), ())),
            has_matrices=any(x.ndim > 1 for x in params),
            has_small_products=any(map(cpu.is_small_product, _jaxpr.walk(step))),
            is_known=_jaxpr.is_all_known(step),
        )

    return traced.compiled(("footprint", traits, varying, is_plain()), make)


_KIB = 2**10
_MIB = 2**20
# The host keeps a few numbers for each run of a tile.
_LARGEST_TILE = 2**27
# The fewest steps to draw for at once. XLA would fuse the draw of a single step into
# each of its readers, and so make it several times. A CPU gains little from more.
_SHORTEST_BLOCK = 2
# An accelerator waits for the host once in a block, and cannot be interrupted within
# one. So a block is as long as it can be, up to these steps and multiply-adds.
_LONGEST_BLOCK = 32
_MOST_WORK_IN_A_BLOCK = 2**35
# With fewer runs for a core, padding a tile costs more than compiling for its size.
_FEW_RUNS = 32
# Starting the kernels of a tile costs about as much as so many runs of a large model.
_COST_OF_A_TILE = 0.2
# A step of so many multiply-adds gains little from being batched with a few others.
_LARGE_STEP = 2**20
# Tiles may have room for so many times their runs, before another tiling is better.
_MOST_PADDING = 1.15
# The most points in a tile that shares its batch. All their checkpoints are written
# again and again, so each must have few runs.
SIDE_BY_SIDE = 64
_MOST_RUNS_EACH = 64


def pads_too_much(count: int, size: int) -> bool:
    """Whether rounding `count` up to a multiple of `size` wastes too much work."""
    return math.ceil(count / size) * size > _MOST_PADDING * count


def leave_cores_idle(tiles: int, target: Target) -> bool:
    """Whether a CPU's cores, each with one tile at a time, would finish far apart."""
    is_uneven = tiles > target.shares and pads_too_much(tiles, target.shares)
    return target.traits.tile_per_core and is_uneven


def first_guess(
    traced: Traced,
    runs: int,
    points: int = 1,
    target: Target | None = None,
    varying: tuple[Place, ...] = (),
) -> Tiling:
    """Returns the tiling to try first, for `runs` runs in all of so many points."""
    target = target or target_of()
    footprint = footprint_of(traced, target.traits, varying)
    share = math.ceil(runs / target.shares)
    tiling = choose(footprint, share, target)
    # Runs gain from a common tile if their step is small or reads shared weights.
    needs_no_batching = (
        footprint.work >= _LARGE_STEP and footprint.shared <= footprint.params
    )
    if tiling.axis == 0 and needs_no_batching and leave_cores_idle(runs, target):
        tiling = tiling._replace(runs=1)  # `fit` gives each such tile a thread.
    if is_plain() or (tiling.axis == -1 and not footprint.is_known):
        return tiling._replace(axis=0, avoid_library_kernels=False)
    is_small = (
        footprint.is_known
        and footprint.params <= 8 * _KIB
        and tiling.avoid_library_kernels
        and tiling.axis == 0
    )
    draws_differ = any(stage == Stages._fields.index("draw") for stage, _ in varying)
    if not is_small or draws_differ or runs > _MOST_RUNS_EACH * points:
        return tiling
    # A wide product gains from twice the width, if each core still has two tiles.
    most = tiling.runs * (2 if share >= 4 * tiling.runs else 1)
    for size in (SIDE_BY_SIDE, SIDE_BY_SIDE // 2, SIDE_BY_SIDE // 4):
        if size <= most and not pads_too_much(points, size):
            return tiling._replace(runs=size, shares_batch=True)
    return tiling


def largest_useful_tile(runs: int, target: Target) -> int:
    """Returns the largest tile that accelerators can use for so many runs."""
    return min(_LARGEST_TILE, _rounded_up(math.ceil(runs / target.shares)))


def _clamp(value: float, most: int) -> int:
    """Returns the largest power of two up to `value` and `most`, and at least 1."""
    return _memory.power_of_two(min(value, most))


def _peak(size: Footprint, other: int = 0) -> int:
    """Estimates a run's peak memory. Eight of its largest arrays is generous."""
    return 3 * size.carry + 8 * max(size.step, other, size.draw)


def _rounded_up(runs: int) -> int:
    """Rounds runs up to one of a few sizes of tile, since each is a compilation."""
    return 16 * math.ceil(runs / 16) if runs > 8 else _clamp(2 * runs - 1, 8)


def _least_padded(runs: int, most: int) -> int:
    """Returns the size of equal tiles that take these runs soonest; about `most`."""

    def cost(size: int) -> float:
        return math.ceil(runs / size) * (size + _COST_OF_A_TILE)

    return min(range(1, min(runs, most + most // 2) + 1), key=cost)


def _on_cpu(size: Footprint, runs: int) -> tuple[int, int, bool]:
    """Returns a CPU's run axis, its most runs, and `avoid_library_kernels`.

    Small tiles stay in the cache, and large ones spread the cost of starting each
    kernel. The sizes are measured compromises.
    """
    cached = max(160 * _KIB / size.carry, 32 if size.has_matrices else 64)
    most = _clamp(min(cached, max(_MIB / max(size.step, 1), 64)), 1024)
    # Runs go last, unless a run's own arrays vectorize better: large ones in a narrow
    # tile, and matrices, unless they are small and meet data that all runs share.
    if not size.has_matrices:
        is_wide = min(most, runs) >= 32
        if size.params <= (32 if is_wide else 4) * _KIB:
            return -1, most, True
        return 0, _clamp(_MIB / size.params, most), False
    is_on_batches = size.has_small_products and size.shared <= _KIB
    if size.step <= 16 * _KIB:
        if is_on_batches and size.step >= 256 and size.params <= 32 * _KIB:
            return 0, min(most, 128), True
        if size.params <= 8 * _KIB:
            return -1, most, True
    # What all runs read whole, they had better read together.
    budget = max(256 * _KIB, 4 * size.shared)
    # The libraries' sums win on large activations, as a convolution has.
    avoid_library_kernels = (
        size.has_small_products and size.step <= size.params <= 128 * _KIB
    )
    return 0, _clamp(budget / max(size.params, size.step), 64), avoid_library_kernels


def choose(footprint: Footprint, runs: int, target: Target) -> Tiling:
    """Returns the tiling for a device or thread that has `runs` runs to do."""
    if target.traits.tile_per_core:
        axis, most, avoid_library_kernels = _on_cpu(footprint, runs)
        most = _clamp(128 * _MIB / _peak(footprint, footprint.other), most)
        tile = min(most, _rounded_up(runs))
        if axis == 0 and runs < _FEW_RUNS:
            # Runs that are last would pad a vector anyway.
            tile = _least_padded(runs, most)
            # In so narrow a tile, the libraries' sums win on all larger activations.
            avoid_library_kernels &= footprint.step <= footprint.params
        return Tiling(tile, _SHORTEST_BLOCK, axis, avoid_library_kernels, None)
    memory = target.memory
    most = _clamp(memory / 2 / _peak(footprint), _LARGEST_TILE)
    tile = min(most, _rounded_up(runs))
    steps_that_fit = memory / 8 / max(1, footprint.draw * tile)
    steps_in_time = _MOST_WORK_IN_A_BLOCK / max(1, footprint.work * tile)
    block = _clamp(min(steps_that_fit, steps_in_time), _LONGEST_BLOCK)
    part = _clamp(memory / 64 / max(1, footprint.other), _LARGEST_TILE)
    return Tiling(tile, max(block, _SHORTEST_BLOCK), 0, False, part)

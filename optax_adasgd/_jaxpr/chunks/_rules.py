"""The chunk rules: which part of each input a part of an equation's result needs.

A rule takes an equation and the axis along which its result is to be sliced. It returns
the form of each input, or None if there is no way. Each is an identity, such as
(x @ w)[rows] = x[rows] @ w. None rests on what an axis stands for, so an axis that only
happens to have the length of the data does no harm.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp

from optax_adasgd._jaxpr import _known
from optax_adasgd._jaxpr._graph import Equation, Var

# What a chunk holds of a value. A number from 0 is an axis, of which it holds a slice.
Form: TypeAlias = int
WHOLE: Form = -1
SHARE: Form = -2  # The value is the sum of all chunks' shares.

_Sources: TypeAlias = list[Form] | None

_LINEAR = {"add", "add_any", "sub", "neg", "transpose", "reshape", "broadcast_in_dim"}
_LINEAR |= {"squeeze", "slice", "pad", "concatenate", "split", "reduce_sum"}


def row_axis(shape: Sequence[int], axes: Iterable[int], count: int) -> int | None:
    """Returns the one of `axes` that most likely holds `count` rows of equal length."""
    fitting = [axis for axis in axes if shape[axis] and shape[axis] % count == 0]
    return min(fitting, key=lambda axis: shape[axis], default=None)


def _shape(atom: Any) -> tuple[int, ...]:
    """Returns the shape of a variable or a literal."""
    return tuple(atom.aval.shape)


def _others(rank: int, *taken: Sequence[int]) -> list[int]:
    """Returns the axes of an array of this rank that are not among `taken`."""
    return [axis for axis in range(rank) if not any(axis in each for each in taken)]


def _elementwise(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of an elementwise primitive."""
    size = _shape(equation.outputs[0])[axis]
    shapes = map(_shape, equation.inputs)
    return [axis if shape and shape[axis] == size else WHOLE for shape in shapes]


def _along(parameter: str) -> Callable[[Equation, int], _Sources]:
    """Makes the chunk rule of a primitive that works along some axes only."""

    def rule(equation: Equation, axis: int) -> _Sources:
        along = equation.params.get(parameter, -1)
        rank = len(_shape(equation.inputs[0]))
        busy = along if isinstance(along, Sequence) else [along % rank]
        return None if axis in busy else [axis] * len(equation.inputs)

    return rule


def _dropping(parameter: str) -> Callable[[Equation, int], _Sources]:
    """Makes the chunk rule of a primitive whose result lacks some input axes."""

    def rule(equation: Equation, axis: int) -> _Sources:
        gone = equation.params[parameter]
        gone = gone if isinstance(gone, Sequence) else [gone]
        return [_others(len(_shape(equation.inputs[0])), gone)[axis]]

    return rule


def _stack(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of `stack`."""
    new = equation.params["axis"]
    return None if axis == new else [axis - (axis > new)] * len(equation.inputs)


def _broadcast(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of `broadcast_in_dim`."""
    kept = list(equation.params["broadcast_dimensions"])
    if axis in kept and _shape(equation.inputs[0])[kept.index(axis)] > 1:
        return [kept.index(axis)]
    return [WHOLE]


def _reshape(equation: Equation, axis: int, count: int) -> _Sources:
    """The chunk rule of `reshape`."""
    old = _shape(equation.inputs[0])
    new = _shape(equation.outputs[0])
    # Both axes must start at the same place in memory.
    aligned = (
        a for a in range(len(old)) if math.prod(old[:a]) == math.prod(new[:axis])
    )
    source = row_axis(old, aligned, count)
    is_turned = equation.params["dimensions"] is not None
    return None if source is None or is_turned else [source]


def _if_full(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of a slice, if it takes all of the axis and so starts at 0."""
    is_full = _shape(equation.inputs[0])[axis] == _shape(equation.outputs[0])[axis]
    return [axis] + [WHOLE] * (len(equation.inputs) - 1) if is_full else None


def _update_slice(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of `dynamic_update_slice`."""
    operand, update, *starts = map(_shape, equation.inputs)
    return (
        [axis, axis] + [WHOLE] * len(starts) if operand[axis] == update[axis] else None
    )


def _pad(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of `pad`."""
    return None if any(equation.params["padding_config"][axis]) else [axis, WHOLE]


def _tile(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of `tile`."""
    return [axis] if equation.params["reps"][axis] == 1 else None


def _iota(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of `iota`."""
    return None if equation.params["dimension"] == axis else []


def _window(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of pooling and of its gradient."""
    p = equation.params
    names = ("window_dimensions", "window_strides", "base_dilation", "window_dilation")
    is_idle = all(p[name][axis] == 1 for name in names if name in p)
    if is_idle and not any(p["padding"][axis]):
        return [axis] * len(equation.inputs)
    return None


def _product(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of `dot_general`."""
    summed, batches = equation.params["dimension_numbers"]
    left, right = (
        _others(len(_shape(atom)), *taken)
        for atom, *taken in zip(equation.inputs, summed, batches, strict=True)
    )
    by_axis = [list(pair) for pair in zip(*batches, strict=True)]
    by_axis += [[free, WHOLE] for free in left] + [[WHOLE, free] for free in right]
    return by_axis[axis]


def _convolution(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of a convolution, which can be split along its batch."""
    x, _, out = equation.params["dimension_numbers"]
    is_batch = axis == out[0] and equation.params["batch_group_count"] == 1
    return [x[0], WHOLE] if is_batch else None


def _gather(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of `gather`."""
    d = equation.params["dimension_numbers"]
    operand = _shape(equation.inputs[0])
    if axis in d.offset_dims:
        windows = _others(len(operand), d.collapsed_slice_dims, d.operand_batching_dims)
        source = windows[d.offset_dims.index(axis)]
        is_full = equation.params["slice_sizes"][source] == operand[source]
        return [source, WHOLE] if is_full and source not in d.start_index_map else None
    index = _others(len(_shape(equation.outputs[0])), d.offset_dims).index(axis)
    paired = dict(
        zip(d.start_indices_batching_dims, d.operand_batching_dims, strict=True)
    )
    return [paired.get(index, WHOLE), index]


def _scatter(equation: Equation, axis: int) -> _Sources:
    """The chunk rule of the scatters."""
    d = equation.params["dimension_numbers"]
    operand, _, updates = map(_shape, equation.inputs)
    if axis in d.operand_batching_dims:
        index = d.scatter_indices_batching_dims[d.operand_batching_dims.index(axis)]
        return [axis, index, _others(len(updates), d.update_window_dims)[index]]
    windows = _others(len(operand), d.inserted_window_dims, d.operand_batching_dims)
    if axis not in windows or axis in d.scatter_dims_to_operand_dims:
        return None
    source = d.update_window_dims[windows.index(axis)]
    return [axis, WHOLE, source] if updates[source] == operand[axis] else None


_SLICES: dict[str, Callable[[Equation, int], _Sources]] = {
    **dict.fromkeys(_known.UNARY | _known.BINARY, _elementwise),
    **dict.fromkeys(_known.REDUCTIONS, _dropping("axes")),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cumlogsumexp"), _along("axis")),
    **dict.fromkeys(("split", "top_k"), _along("axis")),
    **dict.fromkeys(("concatenate", "sort"), _along("dimension")),
    **dict.fromkeys(("slice", "dynamic_slice"), _if_full),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-max"), _scatter),
    **dict.fromkeys(("reduce_window_max", "reduce_window_sum"), _window),
    "select_and_scatter_add": _window,
    "rev": _along("dimensions"),
    "squeeze": _dropping("dimensions"),
    "unstack": _dropping("axis"),
    "stack": _stack,
    "transpose": lambda equation, axis: [equation.params["permutation"][axis]],
    "broadcast_in_dim": _broadcast,
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "tile": _tile,
    "iota": _iota,
    "dot_general": _product,
    "conv_general_dilated": _convolution,
    "gather": _gather,
}


def sum_over_rows(equation: Equation, count: int) -> _Sources:
    """For an equation that sums over rows, returns the slices that give a share."""
    name = equation.primitive.name
    p = equation.params
    if not _known.is_known(equation) or not equation.inputs:
        return None
    first = _shape(equation.inputs[0])
    if name == "reduce_sum":
        axis = row_axis(first, p["axes"], count)
        return None if axis is None else [axis]
    if name == "dot_general" and equation.outputs[0].aval.dtype != bool:
        left, right = p["dimension_numbers"][0]
        axis = row_axis(first, left, count)
        return None if axis is None else [axis, right[list(left).index(axis)]]
    if name == "conv_general_dilated" and p["feature_group_count"] == 1:
        # A kernel's gradient sums its "features".
        x, kernel, _ = p["dimension_numbers"]
        return None if row_axis(first, [x[1]], count) is None else [x[1], kernel[1]]
    if name == "scatter-add" and equation.outputs[0].aval.dtype != bool:
        d = p["dimension_numbers"]
        _, indices, updates = map(_shape, equation.inputs)
        free = _others(len(indices) - 1, d.scatter_indices_batching_dims)
        axis = row_axis(indices, free, count)
        if axis is not None:
            return [SHARE, axis, _others(len(updates), d.update_window_dims)[axis]]
    return None


def _shares(equation: Equation, count: int) -> _Sources:
    """Returns the inputs' forms that give one chunk's share of a linear result."""
    name = equation.primitive.name
    inputs = equation.inputs
    sliced = sum_over_rows(equation, count)
    if sliced is not None:
        return sliced
    atoms = (*inputs, *equation.outputs)
    if not all(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in atoms):
        return None
    if name in _LINEAR or name == "convert_element_type":
        return [SHARE] * len(inputs)
    if name == "mul" and not isinstance(inputs[0], Var):
        return [WHOLE, SHARE]
    return [SHARE, WHOLE] if name in ("mul", "div") else None


def sources(equation: Equation, form: Form, count: int) -> _Sources:
    """Returns the form of each input that gives results in this form, if any does."""
    name = equation.primitive.name
    if not _known.is_known(equation):
        return None
    if form == SHARE:
        return _shares(equation, count)
    if name == "reshape":
        return _reshape(equation, form, count)
    return _SLICES[name](equation, form) if name in _SLICES else None


def resized(equation: Equation, axis: int, length: int, source: Form) -> Equation:
    """Returns the equation for this length on `axis`, its first input's `source`."""
    name = equation.primitive.name
    params = dict(equation.params)

    def change(parameter: str, at: int) -> None:
        old = params[parameter]
        params[parameter] = (*old[:at], length, *old[at + 1 :])

    if name in ("broadcast_in_dim", "iota"):
        change("shape", axis)
    elif name == "reshape":
        change("new_sizes", axis)
    elif name == "slice":
        change("limit_indices", axis)
    elif name == "dynamic_slice":
        change("slice_sizes", axis)
    elif name == "gather" and axis in params["dimension_numbers"].offset_dims:
        change("slice_sizes", source)
    return equation._replace(params=params)

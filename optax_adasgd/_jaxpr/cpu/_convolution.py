"""A convolution as shifted slices and one matrix product, with the batch last.

Inside a loop or under `vmap`, XLA's own CPU kernel reaches a few percent of the speed
of its matrix product. With the batch last, even a strided slice moves whole vectors.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_adasgd._jaxpr import Equation
from optax_adasgd._jaxpr.cpu._layout import Permuted, stored_as

# Each slice is a kernel to compile. This is a window of 7 x 7.
_MOST_SLICES = 49
# Beyond this, the slices of one run no longer fit any cache.
_MOST_BYTES = 2**26


@dataclasses.dataclass(frozen=True)
class _Convolution:
    """A convolution's parameters. Each spec lists (outer, inner, *spatial) axes.

    Those are (batch, feature) for `x` and `out`, and (out, in) features for `kernel`.
    """

    x: tuple[int, ...]
    kernel: tuple[int, ...]
    out: tuple[int, ...]
    window: list[int]
    places: list[int]
    strides: tuple[int, ...]
    dilation: tuple[int, ...]
    padding: list[tuple[int, int, int]]
    precision: Any

    def _padded(self, x: Any, first: int, last: int) -> jax.Array:
        """Pads the input, and puts these two axes first and last."""
        array = stored_as(x, (first, *self.x[2:], last))
        return _pad(array, self.padding)

    def _result(self, array: jax.Array) -> Permuted:
        """Labels a product as the output, stored with the batch last."""
        batch, feature, *spatial = self.out
        return Permuted(array, (feature, *spatial, batch))

    def _matrix(self, kernel: Any) -> jax.Array:
        """Returns the kernel as a matrix with a row for each output feature."""
        out, inner, *spatial = self.kernel
        array = stored_as(kernel, (out, *spatial, inner))
        return array.reshape(len(array), -1)

    def by_window(self, x: Any, kernel: Any) -> Permuted:
        """Convolves by a slice for each place in the window; for a forward pass."""
        batch, feature = self.x[:2]
        array = self._padded(x, feature, batch)
        patches = _patches(array, self.window, self.dilation, self.places, self.strides)
        matrix = self._matrix(kernel)
        return self._result(jnp.tensordot(matrix, patches, 1, precision=self.precision))

    def by_output(self, x: Any, kernel: Any) -> Permuted:
        """Convolves by a slice for each output place; for a kernel's gradient.

        Its slices are then those of the forward pass, and XLA makes them once.
        """
        array = self._padded(x, *self.x[:2])
        patches = _patches(array, self.places, self.strides, self.window, self.dilation)
        rows = patches.reshape(len(patches), -1)
        matrix = self._matrix(kernel)
        product = jnp.tensordot(matrix, rows, (1, 1), precision=self.precision)
        return self._result(product.reshape(len(matrix), *self.places, -1))

    def by_input(self, x: Any, kernel: Any) -> Permuted:
        """Convolves by a product and its shifted sum; for an input's gradient.

        It multiplies none of the zeros that undo a stride. Its own stride must be 1.
        """
        (batch, feature, *spatial) = self.x
        (out, inner, *window) = self.kernel
        terms = jnp.tensordot(
            stored_as(kernel, (*window, out, inner)),
            stored_as(x, (feature, *spatial, batch)),
            1,
            precision=self.precision,
        )
        shifted = []
        for place in np.ndindex(*self.window):
            axes = zip(place, self.window, self.dilation, self.padding, strict=True)
            padding = [
                (low - at * gap, high - (size - 1 - at) * gap, inside)
                for at, size, gap, (low, high, inside) in axes
            ]
            shifted.append(_pad(terms[place], padding))
        return self._result(sum(shifted[1:], shifted[0]))

    def by_swapping(self, x: Any, kernel: Any) -> Permuted:
        """Slides the input over the kernel; for a transposed convolution's gradient.

        The input's zeros between its entries become a dilation, which costs nothing.
        The stride and the kernel's own dilation must be 1.
        """
        sizes = list(stored_as(x, self.x).shape[2:])
        gaps = tuple(inside + 1 for _, _, inside in self.padding)
        padding = [
            (places - 1 - low, places - 1 - high, 0)
            for places, (low, high, _) in zip(self.places, self.padding, strict=True)
        ]
        swapped = dataclasses.replace(
            self,
            x=self.kernel,
            kernel=self.x,
            out=(self.out[1], self.out[0], *self.out[2:]),
            window=sizes,
            dilation=gaps,
            padding=padding,
        )
        array, order = swapped.by_output(kernel, x)
        return Permuted(jax.lax.rev(array, range(1, array.ndim - 1)), order)


def _pad(x: jax.Array, spatial: list[tuple[int, int, int]]) -> jax.Array:
    """Pads the middle axes of `x` with zeros."""
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), *spatial, (0, 0, 0)])


def _patches(x: jax.Array, window: Any, dilation: Any, sizes: Any, strides: Any) -> Any:
    """Stacks the slices over the middle axes of `x` along its first axis.

    Each slice is a kernel to compile. One axis at a time, 5 x 5 takes 10 and not 25.
    """
    for i in reversed(range(len(window))):
        length = (sizes[i] - 1) * strides[i] + 1
        slices = [
            jax.lax.slice_in_dim(x, start, start + length, strides[i], axis=i + 1)
            for start in range(0, window[i] * dilation[i], dilation[i])
        ]
        x = jnp.concatenate(slices)
    return x


def as_product(equation: Equation, values: list[Any]) -> Permuted | None:
    """Rewrites a float32 or float64 convolution with no groups and few slices."""
    p = equation.params
    x, kernel, out = (atom.aval for atom in (*equation.inputs, *equation.outputs))
    is_grouped = p["feature_group_count"] > 1 or p["batch_group_count"] > 1
    is_wide = x.dtype == out.dtype and x.dtype in (jnp.float32, jnp.float64)
    if is_grouped or not is_wide or 0 in (x.size, kernel.size, out.size):
        return None
    x_spec, kernel_spec, out_spec = p["dimension_numbers"]
    pairs = zip(p["padding"], p["lhs_dilation"], strict=True)
    c = _Convolution(
        x_spec,
        kernel_spec,
        out_spec,
        window=[kernel.shape[axis] for axis in kernel_spec[2:]],
        places=[out.shape[axis] for axis in out_spec[2:]],
        strides=p["window_strides"],
        dilation=p["rhs_dilation"],
        padding=[(low, high, gap - 1) for (low, high), gap in pairs],
        precision=p["precision"],
    )
    window = math.prod(c.window)
    places = math.prod(c.places)
    features_out, features_in = (kernel.shape[axis] for axis in kernel_spec[:2])
    # The entries of the largest array on the way.
    gathered = out.size // features_out * features_in * window
    scattered = x.size // features_in * features_out * window
    is_dense = set(c.strides) == set(c.dilation) == {1}
    if window > places and is_dense and max(p["lhs_dilation"]) > 1:
        method = c.by_swapping
        size = x.size // x.shape[x_spec[0]] * features_out * places
    elif window > places:
        method = c.by_output
        size = gathered
    elif scattered < gathered and set(c.strides) == {1}:
        method = c.by_input
        size = scattered
    else:
        method = c.by_window
        size = gathered
    has_too_many_slices = min(window, places) > _MOST_SLICES
    if has_too_many_slices or size * x.dtype.itemsize > _MOST_BYTES:
        return None
    return method(*values)

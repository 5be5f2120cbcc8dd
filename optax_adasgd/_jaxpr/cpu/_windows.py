"""A sliding window, as one strided slice for each place in the window."""

import itertools
from collections.abc import Iterator, Sequence

import jax

# Each slice is a kernel to compile. This is a window of 7 x 7.
MOST_SLICES = 49


def places(window: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yields the indices into a window, in row-major order."""
    return itertools.product(*map(range, window))


def slices(
    x: jax.Array,
    window: Sequence[int],
    dilation: Sequence[int],
    sizes: Sequence[int],
    strides: Sequence[int],
) -> list[jax.Array]:
    """For each place, x[place * dilation + i * strides] over all i below `sizes`."""
    found = []
    for place in places(window):
        starts = [at * gap for at, gap in zip(place, dilation, strict=True)]
        steps = zip(starts, sizes, strides, strict=True)
        stops = [start + (size - 1) * stride + 1 for start, size, stride in steps]
        found.append(jax.lax.slice(x, starts, stops, strides))
    return found

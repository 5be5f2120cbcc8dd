"""The scales and the ticks of axes."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# An axis does not follow data farther than this above their lowest point.
WIDEST_RANGE = 1e12
_MOST_TICKS = 6


def tick_text(value: float, _position: Any = None) -> str:
    """Returns a tick's label, such as 0.02, 1,000 or a power of ten."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:,.10g}"
    mantissa, exponent = f"{value:.6e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}\times"
    return rf"${factor}10^{{{int(exponent)}}}$"


def _log_ticks(axis: "Axis", decades: float) -> None:
    """Gives a logarithmic axis that spans so many decades a few round ticks."""
    from matplotlib import ticker

    steps = (1, 2, 5) if decades < 2 else (1, 3) if decades < 3 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=_MOST_TICKS + 2))
    axis.set_major_formatter(tick_text)
    axis.set_minor_formatter(ticker.NullFormatter())


def fit_x(ax: "Axes", values: Any) -> None:
    """Sets up the x axis: logarithmic for numbers that are far apart and uneven."""
    from matplotlib import ticker

    values = np.unique(values)
    gaps = np.diff(values)
    is_even = len(gaps) > 2 and np.allclose(gaps[:-1], gaps[0])
    if values[0] > 0 and values[-1] >= 8 * values[0] and not is_even:
        ax.set_xscale("log")
        _log_ticks(ax.xaxis, math.log10(values[-1] / values[0]))
        return
    ax.set_xscale("linear")
    is_whole = bool((values % 1 == 0).all())
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5], integer=is_whole))
    ax.xaxis.set_major_formatter(tick_text)


def fit_y(ax: "Axes", values: Any) -> None:
    """Sets up the y axis for these finite values."""
    if not values.size:
        return
    low, high = values.min(), values.max()
    sizes = np.abs(values[values != 0])
    if low > 0 and high >= 8 * low:
        ax.set_yscale("log")
        _log_ticks(ax.yaxis, math.log10(high / low))
    elif low <= 0 and sizes.size and sizes.max() > 1e3 * np.median(sizes):
        # Zeros, or gaps that rounding made negative: the axis is linear around zero.
        ax.set_yscale("symlog", linthresh=max(sizes.min(), sizes.max() / WIDEST_RANGE))
        ax.yaxis.get_major_locator().set_params(numticks=_MOST_TICKS)  # type: ignore[call-arg]
    else:
        ax.set_yscale("linear")


def _decades_within(low: float, high: float, most: int) -> list[float]:
    """Returns up to `most` evenly spaced powers of ten between two exponents."""
    exponents = range(math.ceil(low), math.floor(high) + 1)
    stride = max(1, math.ceil(len(exponents) / most))
    return [10.0**exponent for exponent in exponents[::stride]]


def break_y(ax: "Axes", below: Any, above: Any) -> None:
    """Makes a logarithmic y axis that skips the gap between two sets of values."""
    bottom, gap_start = np.log10([below.min() / 2, below.max() * 2])
    gap_end = math.floor(np.log10(above.min() / 1.5))
    top = math.ceil(np.log10(above.max() * 1.5))
    # Exponents, and their heights on the axis. The outer two serve later panning.
    exponents = [bottom - 100, bottom, gap_start, gap_end, top, top + 100]
    heights = [-68 / (gap_start - bottom), 0, 0.68, 0.74, 1, 1 + 26 / (top - gap_end)]

    def forward(values: Any) -> Any:
        return np.interp(np.log10(np.maximum(values, 1e-300)), exponents, heights)

    def inverse(places: Any) -> Any:
        return 10 ** np.interp(places, heights, np.clip(exponents, -300, 300))

    ax.set_yscale("function", functions=(forward, inverse))
    ticks = _decades_within(bottom, gap_start, 5)
    if len(ticks) < 2:
        ticks = [float(f"{x:.1g}") for x in (below.min(), below.max())]
    ticks += _decades_within(gap_end, top, 3)
    ax.set_yticks(ticks, list(map(tick_text, ticks)))
    ax.set_ylim(10.0**bottom, 10.0**top)
    # The usual mark of a break: a blank band, with two slashes on each side.
    on_axes: Any = {"transform": ax.transAxes, "clip_on": False, "zorder": 3}
    ax.fill_between([-0.01, 1.01], 0.695, 0.715, color=ax.get_facecolor(), **on_axes)
    slashes = [0, 1, 0, 1], [0.695, 0.695, 0.715, 0.715]
    slash: Any = [(-1, -0.4), (1, 0.4)]
    ax.scatter(*slashes, 80, "k", marker=slash, linewidths=1, **on_axes)

"""What all figures share: their axes, bands, scales and texts."""

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _extras, _table
from optax_adasgd.results import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An axis does not follow data farther than this above their lowest point.
_WIDEST_RANGE = 1e12
_BEYOND = "diverged or off the scale"
_DASHES = "-", "--", ":", "-."


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    _extras.require("plot", "Plotting", "matplotlib")
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _ceiling(value: Any) -> float:
    positive = value[np.isfinite(value) & (value > 0)]
    return float(positive.min()) * _WIDEST_RANGE if positive.size else math.inf


def is_beyond(value: Any) -> Any:
    """Where a line's values are infinite, or too far out to draw."""
    return ~np.isfinite(value) | (value > _ceiling(value))


def as_rarity(ax: "Axes") -> None:
    """Labels an x axis of log10(1 / delta) as "1 in 100"."""
    from matplotlib import ticker

    def text(x: float, _: Any) -> str:
        rounded = float(f"{10**x:.2g}")
        return f"1 in {rounded:,g}" if x < 4.5 else f"1 in {_table.number(rounded)}"

    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(text)


def band(ax: "Axes", x: Any, interval: Interval, label: str, **style: Any) -> Any:
    """Draws a line with its interval, and returns its color.

    What is infinite or far out is marked at the edge.
    """
    value, lower, upper = interval
    ceiling, beyond = _ceiling(value), is_beyond(value)
    shown = np.where(beyond, np.nan, value)
    (line,) = ax.plot(x, shown, **{"marker": ".", **style}, label=label)
    # An open end is left unshaded, since any place to stop would look like a limit.
    closed = np.isfinite(lower) & np.isfinite(upper) & ~beyond
    ends = np.where(closed, [lower, np.minimum(upper, ceiling)], np.nan)
    ax.fill_between(x, *ends, color=line.get_color(), alpha=0.25, linewidth=0)
    for edge, marker, is_there in (
        (1, "^", value != -np.inf),
        (0, "v", value == -np.inf),
    ):
        at = np.asarray(x)[beyond & is_there]
        if not at.size:
            continue
        place: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(at, np.full(len(at), edge), marker, color=line.get_color(), **place)
        if not any(each.get_label() == _BEYOND for each in ax.lines):
            ax.plot([], [], marker, color="gray", label=_BEYOND)
    return line.get_color()


def several(
    ax: "Axes", x: Any, curves: Mapping[str, Interval], label: str | None
) -> Any:
    """Draws the statistics of one thing in one color, and returns that color.

    The first is a solid line with the label. The others are dashed.
    """
    (first, interval), *others = curves.items()
    color = band(ax, x, interval, label or first)
    styles = dict(zip(curves, itertools.cycle(_DASHES), strict=False))
    for name, interval in others:
        if name == "median":  # Its band would lie on the mean's.
            interval = Interval(interval.value, *np.full((2, len(x)), np.nan))
        band(ax, x, interval, "_child", color=color, linestyle=styles[name], marker="")
    known = {line.get_label() for line in ax.lines}
    for name in curves if others else ():
        if name not in known:
            ax.plot([], [], color="gray", linestyle=styles[name], label=name)
    return color


def finish(ax: "Axes", x_label: str, y_label: str, title: str) -> "Axes":
    """Sets the scale and the texts, which matplotlib must not read as mathematics."""
    drawn = [line for line in ax.lines if line.get_transform() is ax.transData]
    values = np.concatenate(
        [[], *(np.asarray(line.get_ydata(), float) for line in drawn)]
    )
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0:
        ax.set_yscale("log" if values.max() > 5 * values.min() else "linear")
    elif values.size:
        # Zeros, or gaps that rounding made negative: the axis is linear around zero.
        least = np.abs(values[values != 0]).min(initial=1.0)
        ax.set_yscale("symlog", linthresh=max(least, values.max() / _WIDEST_RANGE))
    ax.set_xlabel(_table.printable(x_label), parse_math=False)
    ax.set_ylabel(_table.printable(y_label), parse_math=False)
    ax.set_title(_table.printable(title), parse_math=False, pad=10)
    ax.grid(True, alpha=0.3)
    named = [
        line for line in ax.lines if not str(line.get_label()).startswith("_child")
    ]
    # Lines with no data explain a style, and come last.
    named.sort(
        key=lambda line: (not np.size(line.get_xdata()), line.get_label() == _BEYOND)
    )
    # Given afterwards, because a legend drops labels that begin with an underscore.
    legend = ax.legend(named, ["-"] * len(named), fontsize="small")
    for text, line in zip(legend.get_texts(), named, strict=True):
        text.set(text=_table.printable(str(line.get_label())), parse_math=False)
    return ax

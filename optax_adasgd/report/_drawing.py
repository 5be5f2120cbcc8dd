"""What all figures share: their axes, bands, scales and texts."""

import itertools
import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _extras, _table
from optax_adasgd.report import _scales
from optax_adasgd.results import Interval, metric_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEYOND = "diverged or off the scale"
_DASHES = "-", "--", ":", "-."
_BUILT_IN = {
    "mean_sq_grad_norm": "mean squared gradient norm",
    "max_gap": "largest excess loss",
    "averaged_gap": "excess loss of the averaged iterate",
    "max_distance": "largest distance to the minimizer",
    "final_loss": "loss",
    "steps_to": "steps to the target",
    "accumulated_norm": "accumulated gradient norm",
}


def in_words(name: str) -> str:
    """Returns the name of a metric or a hyperparameter as a label has it."""
    if name.startswith("tuned_sgd/"):
        return f"{in_words(name.removeprefix('tuned_sgd/'))}, tuned SGD"
    return _BUILT_IN.get(name, name.replace("_", " ") if name.isidentifier() else name)


def metric_in_words(settings: Mapping[str, Any], metric: str) -> str:
    """Returns the label of a metric's axis."""
    return in_words(metric) + metric_label(settings, metric).removeprefix(metric)


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    _extras.require("plot", "Plotting", "matplotlib")
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _ceiling(value: Any) -> float:
    positive = value[np.isfinite(value) & (value > 0)]
    return float(positive.min()) * _scales.WIDEST_RANGE if positive.size else math.inf


def is_beyond(value: Any) -> Any:
    """Where a line's values are infinite, or too far out to draw."""
    return ~np.isfinite(value) | (value > _ceiling(value))


def as_rarity(ax: "Axes") -> None:
    """Labels an x axis of log10(1 / delta) as "1 in 100"."""
    from matplotlib import ticker

    def text(x: float, _: Any) -> str:
        return f"1 in {_scales.tick_text(float(f'{10**x:.2g}'))}"

    # A label is about an inch wide.
    decades, room = int(ax.dataLim.x1), max(2, int(ax.bbox.width / ax.figure.dpi))
    ticks = np.log10([2, 4, 10, 30]).tolist()
    if decades >= 2:
        ticks = list(range(decades, 0, -math.ceil(decades / room)))[::-1]
    ax.xaxis.set_major_locator(ticker.FixedLocator(ticks))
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


def drawn_values(ax: "Axes") -> Any:
    """Returns the finite heights of all points of the lines on this y axis."""
    drawn = [
        line
        for each in ax.get_shared_y_axes().get_siblings(ax)
        for line in each.lines
        if line.get_transform() is each.transData
    ]
    values = np.concatenate(
        [[], *(np.asarray(line.get_ydata(), float) for line in drawn)]
    )
    return values[np.isfinite(values)]


def _legend_below(ax: "Axes") -> None:
    """Puts the legend under the axes, where it covers nothing, and makes room."""
    from matplotlib import transforms

    named = [
        line for line in ax.lines if not str(line.get_label()).startswith("_child")
    ]
    # Lines with no data explain a style, and come last.
    named.sort(
        key=lambda line: (not np.size(line.get_xdata()), line.get_label() == _BEYOND)
    )
    labels = [_table.printable(str(line.get_label())) for line in named]
    figure: Any = ax.figure.figure  # The whole one, if these axes are in a subfigure.
    inches = 1 / figure.dpi
    entry_width = 0.5 + 0.065 * max(map(len, labels), default=0)
    columns = max(1, int(ax.bbox.width * inches / entry_width))
    x_labels = ax.xaxis.get_tightbbox() or ax.bbox
    down = (x_labels.y0 - ax.bbox.y0) * inches
    under = ax.transAxes + transforms.ScaledTranslation(0, down, figure.dpi_scale_trans)
    # The labels are given afterwards, since a legend drops those that begin with _.
    legend = ax.legend(
        named,
        ["-"] * len(named),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=under,
        ncols=columns,
        fontsize="small",
        frameon=False,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    rows = math.ceil(len(named) / columns)
    figure.set_figheight(max(figure.get_figheight(), 2.5 + 0.2 * rows))
    if figure.get_layout_engine() is None:
        figure.set_layout_engine("tight")


def finish(ax: "Axes", x_label: str, y_label: str, title: str) -> "Axes":
    """Sets the scale and the texts, which matplotlib must not read as mathematics."""
    _scales.fit_y(ax, drawn_values(ax))
    ax.autoscale(axis="y")
    ax.set_xlabel(_table.printable(x_label), parse_math=False)
    ax.set_ylabel(textwrap.fill(_table.printable(y_label), 36), parse_math=False)
    ax.set_title(_table.printable(title), parse_math=False, pad=10, fontsize="medium")
    ax.grid(True, alpha=0.3)
    _legend_below(ax)
    return ax

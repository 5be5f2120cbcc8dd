"""What all figures share: their axes, bands, scales and texts."""

import itertools
import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _extras, _table
from optax_adasgd.results import Interval, metric_label
from optax_adasgd.results.files import Settings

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
    low = values.min()
    high = values.max()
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


def metric_in_words(settings: Settings, metric: str) -> str:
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
    return float(positive.min()) * WIDEST_RANGE if positive.size else math.inf


def is_beyond(value: Any) -> Any:
    """Where a line's values are infinite, or too far out to draw."""
    return ~np.isfinite(value) | (value > _ceiling(value))


def as_rarity(ax: "Axes") -> None:
    """Labels an x axis of log10(1 / delta) as "1 in 100"."""
    from matplotlib import ticker

    def text(x: float, _: Any) -> str:
        return f"1 in {tick_text(float(f'{10**x:.2g}'))}"

    # A label is about an inch wide.
    decades = int(ax.dataLim.x1)
    room = max(2, int(ax.bbox.width / ax.figure.dpi))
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
    ceiling = _ceiling(value)
    beyond = is_beyond(value)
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
    fit_y(ax, drawn_values(ax))
    ax.autoscale(axis="y")
    ax.set_xlabel(_table.printable(x_label), parse_math=False)
    ax.set_ylabel(textwrap.fill(_table.printable(y_label), 36), parse_math=False)
    ax.set_title(_table.printable(title), parse_math=False, pad=10, fontsize="medium")
    ax.grid(True, alpha=0.3)
    _legend_below(ax)
    return ax

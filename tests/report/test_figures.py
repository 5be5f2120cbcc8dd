"""Figures are fit for a paper: nothing is covered, and every label can be read."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import optax_adasgd as oa

HORIZONS = {
    "three": [100, 200, 300],
    "three close": [300, 400, 500],
    "three far": [1, 1000, 1_000_000],
    "decades": [1, 2, 5, 10, 20, 50, 100],
    "thirty": range(1000, 31_000, 1000),
    "thirty far": np.geomspace(10, 1e6, 30).round().astype(int),
}


def results(steps, scale=1.0):
    noise = np.random.default_rng(0).lognormal(size=(400, len(steps)))
    values = scale * noise / np.array(steps) ** 0.5
    return oa.Results.from_arrays({"held_out_loss": values}, list(steps))


def drawn(plot, source):
    figure = Figure(layout="constrained")
    ax = plot(source, "held_out_loss", ax=figure.subplots())
    FigureCanvasAgg(figure).draw()
    return ax


def assert_readable(ax):
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
        labels = [x.label1 for x in ticks if low <= x.get_loc() <= high]
        boxes = [x.get_window_extent() for x in labels if x.get_text()]
        assert len(boxes) >= 2
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert "_" not in axis.get_label_text()
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(ax.bbox)
    assert not legend.overlaps(ax.xaxis.label.get_window_extent())
    assert legend.y0 >= 0


@pytest.mark.parametrize("name", HORIZONS)
def test_learning_curves(name):
    assert_readable(drawn(oa.report.plot_quantiles, results(HORIZONS[name])))


@pytest.mark.parametrize("plot", [oa.report.plot_quantiles, oa.report.plot_tail])
def test_a_comparison_of_many(plot):
    each = {f"optimizer {i}": results([1, 10, 100], i) for i in range(1, 9)}
    assert_readable(drawn(plot, oa.Comparison(each)))


def test_each_figure_is_saved_as_pdf_too(tmp_path):
    oa.report.write(results([1, 10, 100]), tmp_path)
    figures = list(tmp_path.glob("*.png"))
    assert figures
    assert all(x.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for x in figures)


def test_a_shared_axis_suits_the_values_of_all_panels():
    left, right = Figure().subplots(1, 2, sharey=True)
    oa.report.plot_tail(results([1], 1e6), "held_out_loss", ax=left)
    oa.report.plot_tail(results([1]), "held_out_loss", ax=right)
    assert left.get_yscale() == "log"

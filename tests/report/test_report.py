import dataclasses
import html.parser
import io

import numpy as np
import optax
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import optax_adasgd as oa
from tests.helpers import QUADRATIC, SIGNS

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

NAME = r"<b>$x$ [red]\frac{ :smile:"


@pytest.fixture(scope="module")
def report():
    problem = dataclasses.replace(QUADRATIC, name=NAME)
    return oa.check_bounds(
        problem, SIGNS, learning_rate=1, gamma=1, runs=400, steps=20, delta=0.01
    )


@pytest.fixture(scope="module")
def swept():
    grid = {"learning_rate": [0.1, 1, 2.5, 1e30]}
    return oa.sweep(
        QUADRATIC, optax.sgd, SIGNS, grid, runs=400, steps=100, metrics="final_loss"
    )


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    ax.figure.savefig(io.BytesIO())
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_quantiles_stay_readable_under_a_huge_bound(report, ax):
    assert oa.report.plot_quantiles(report, "averaged_gap", ax=ax) is ax
    check, (_, upper, sharp, bound) = report.checks[2], ax.lines
    np.testing.assert_array_equal(sharp.get_ydata(), report.sharp_checks[2].bound)
    assert check.ratio.min() > 1e6
    np.testing.assert_array_equal(upper.get_ydata(), check.quantile.value)
    np.testing.assert_array_equal(bound.get_ydata(), check.bound)
    assert legend(ax)[-1] == "the paper's Theorem 2"

    # Each tick stands at its value, and the axis is broken to leave the runs room.
    def height(value):
        return ax.transAxes.inverted().transform(ax.transData.transform((1, value)))[1]

    ticks = ax.get_yticks()
    assert ticks[0] < check.quantile.value.max()
    assert ticks[-1] > check.bound.min()
    assert (np.diff([height(tick) for tick in ticks]) > 0.05).all()
    assert height(check.quantile.value.max()) - height(check.quantile.value.min()) > 0.2
    assert height(check.bound.max()) < 1


def test_the_tail_runs_from_the_median_to_ten_runs(report):
    ax = oa.report.plot_tail(report.results, "final_loss")
    pyplot.close(ax.figure)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(x[[0, -1]], np.log10([2, 40]))
    wanted = [report.results.quantile("final_loss", q).value[-1] for q in (0.5, 0.975)]
    assert y[[0, -1]].tolist() == wanted


def test_diverged_points_are_marked_and_do_not_stretch_the_axis(swept, ax):
    oa.report.plot_sweep(swept, "final_loss", q=0.99, label="_sgd $", ax=ax)
    assert legend(ax) == ["_sgd $", "diverged or off the scale"]
    assert ax.lines[1].get_xdata().tolist() == [2.5, 1e30]
    assert ax.get_ylim()[1] < 100


@pytest.mark.parametrize("plot", [oa.report.plot_quantiles, oa.report.plot_tail])
def test_results_that_all_diverged_still_draw(swept, ax, plot):
    plot(swept[3], "final_loss", ax=ax)
    assert "diverged or off the scale" in legend(ax)
    assert "400 diverged" in ax.get_title()


def test_a_name_appears_as_typed_in_plots_terminal_and_notebook(report, ax):
    oa.report.plot_quantiles(report, "max_gap", ax=ax)
    assert ax.get_title().startswith(NAME)
    assert not ax.title.get_parse_math()
    assert NAME in str(report)
    assert html.escape(NAME) in report._repr_html_()
    assert "<b>" not in report._repr_html_()


def test_control_characters_do_not_reach_the_terminal():
    problem = dataclasses.replace(QUADRATIC, name="\x1b[2Jwiped")
    results = oa.simulate(
        problem, optax.sgd(1.0), SIGNS, runs=1, steps=1, metrics="final_loss"
    )
    assert r"\x1b[2Jwiped" in str(results)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.slow
def test_the_page_answers_first_and_a_flat_metric_gets_a_sentence(tmp_path):
    options = {"learning_rate": 0.1, "gamma": 1, "runs": 100, "steps": 5, "delta": 0.05}
    report = oa.check_bounds(QUADRATIC, oa.oracles.signs(0.1), **options)
    text = oa.report.write(report, tmp_path).read_text("utf-8")
    order = [
        text.index(x) for x in ("HOLDS", "sharp bound", "max_gap stays at 2.16", "<img")
    ]
    assert order == sorted(order)
    assert not list(tmp_path.glob("*max_gap*"))


def test_the_page_is_self_contained_and_escaped(report, tmp_path):
    page = Page(oa.report.write(report, tmp_path / "new" / "out").read_text("utf-8"))
    assert page.text.count(NAME) == 3
    assert {"b", "script", "link"}.isdisjoint(tag for tag, _ in page.tags)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == len(list(tmp_path.glob("new/out/*.png"))) == 6
    assert all(source.startswith("data:image/png") for source in sources)
    assert (
        oa.Results.load(tmp_path / "new/out/results.npz").settings
        == report.results.settings
    )


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", ["results", "comparison", "sweep", "tuned", "tail"])
def test_control_characters_and_lone_surrogates_in_names_stay_text(kind, tmp_path):
    name = "a\x1b[31m\ud800"
    problem = oa.Problem(lambda w: w**2, 1.0, name=name)
    noise, metric = oa.oracles.gaussian(1.0), {name: lambda w: w**2}
    size, grid = {"runs": 20, "steps": 9}, {name: [1e-3, 0.3, 30]}

    def sgd(**point):
        return optax.sgd(point[name])

    if kind == "results":
        outcome = oa.simulate(problem, optax.sgd(0.1), noise, **size, metrics=metric)
    elif kind == "comparison":
        both = {name: optax.sgd(0.1), "b": optax.sgd(0.2)}
        outcome = oa.compare(problem, both, noise, **size, metrics=metric)
    elif kind == "sweep":
        outcome = oa.sweep(problem, sgd, noise, grid, **size, metrics=metric)
    elif kind == "tuned":
        outcome = oa.tune(problem, sgd, noise, grid, metric, **size)
    else:
        job = problem, optax.sgd(0.1), noise, metric
        outcome = oa.rare_tail(*job, steps=2, delta=0.1, plain_runs=1)
    for text in (oa.report.write(outcome, tmp_path).read_text("utf-8"), str(outcome)):
        assert "\x1b" not in text
        assert r"a\x1b[31m\ud800" in text

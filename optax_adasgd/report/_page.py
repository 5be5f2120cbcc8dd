"""A folder with the results, the figures and one self-contained HTML page."""

import base64
import functools
import io
import math
import re
import warnings
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

from optax_adasgd import _extras, _table
from optax_adasgd.checks import BoundsReport, LemmasReport
from optax_adasgd.report import _plots
from optax_adasgd.results import Results, files

Outcome: TypeAlias = Results | BoundsReport | LemmasReport


def prepare(directory: files.PathLike) -> Path:
    """Makes the folder, and fails now if `write` could not fill it later."""
    _extras.require("plot", "The report page", "matplotlib", "jinja2")
    folder = files.as_path("directory", directory)
    if files.is_leader():
        files.make_folder(folder)
        for name in ("results.npz", "report.html"):
            files.check_writable(folder / name)
    return folder


def _is_flat(results: Results, metric: str) -> bool:
    values = results[metric]
    return bool(values.size > 1 and values.min() == values.max() < math.inf)


def _sentences(outcome: Outcome) -> list[str]:
    """What stands in place of the figures of a metric that does not move."""
    if isinstance(outcome, LemmasReport):
        return []
    results = outcome if isinstance(outcome, Results) else outcome.results
    return [
        f"{_table.printable(name)} stays at {_table.number(results[name][0, 0])} in "
        "every run and at every horizon."
        for name in results.metrics
        if _is_flat(results, name)
    ]


def _figures(outcome: Outcome) -> Iterator[tuple[str, Callable[..., Any]]]:
    """Each figure's name, and a function of `ax` that draws it."""
    if isinstance(outcome, LemmasReport):
        names, ratios = zip(
            *((c.name, c.tightest) for c in outcome.checks), strict=True
        )
        yield "lemmas", functools.partial(_plots.plot_lemmas, names, ratios)
        return
    results = outcome if isinstance(outcome, Results) else outcome.results
    for metric in results.metrics:
        if _is_flat(results, metric):
            continue
        yield (
            f"{metric} quantiles",
            functools.partial(_plots.plot_quantiles, outcome, metric),
        )
        yield f"{metric} tail", functools.partial(_plots.plot_tail, outcome, metric)


def _png(draw: Callable[..., Any]) -> bytes:
    from matplotlib import figure

    # Not through pyplot, which would keep the figure and might open a window.
    canvas, buffer = figure.Figure((5.6, 3.9), layout="constrained"), io.BytesIO()
    draw(ax=canvas.subplots())
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        canvas.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def write(outcome: Outcome, directory: files.PathLike) -> Path:
    """Writes results.npz, the figures and report.html into a folder.

    The page needs no other file. Files of the same names are replaced. Under
    `jax.distributed`, only process 0 writes.

    Args:
        outcome: Results, or the report of a check.
        directory: The folder, which is made if need be.

    Returns:
        The path of the page.

    Raises:
        ImportError: If the extra `plot` is not installed.
    """
    if not isinstance(outcome, Results | BoundsReport | LemmasReport):
        raise ValueError(
            f"outcome must be Results or a report, got {type(outcome).__name__}."
        )
    page = prepare(directory) / "report.html"
    if not files.is_leader():
        return page
    import jinja2

    results = outcome if isinstance(outcome, Results) else outcome.results
    results.save(page.with_name("results.npz"))
    figures = []
    for number, (caption, draw) in enumerate(_figures(outcome), start=1):
        png, slug = _png(draw), re.sub(r"\W+", "-", caption, flags=re.ASCII)[-80:]
        with files.replacing(page.with_name(f"{number:02}-{slug}.png")) as file:
            file.write(png)
        figures.append((caption, base64.b64encode(png).decode()))

    # A report's first two tables are its verdict and its answer.
    tables, opening = (
        _table.tables_of(outcome),
        0 if isinstance(outcome, Results) else 2,
    )
    source = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    html = (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            name=_table.printable(results.settings["problem"]["name"]),
            verdict=None if isinstance(outcome, Results) else outcome.summary,
            figures=figures,
            sentences=_sentences(outcome),
            answers=tables[1:opening],
            tables=tables[opening:],
            versions=results.settings["versions"],
        )
    )
    with files.replacing(page) as file:
        file.write(html.encode())
    return page

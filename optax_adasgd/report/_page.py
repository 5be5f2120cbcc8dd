"""A folder with the results, the figures and one self-contained HTML page."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

from optax_adasgd import _extras, _table
from optax_adasgd.report import _contents
from optax_adasgd.report._contents import Outcome
from optax_adasgd.results import files


def prepare(directory: files.PathLike) -> Path:
    """Makes the folder, and fails now if `write` could not fill it later."""
    _extras.require("plot", "The report page", "matplotlib", "jinja2")
    folder = files.as_path("directory", directory)
    if files.is_leader():
        files.make_folder(folder)
        for name in ("results.npz", "report.html"):
            files.check_writable(folder / name)
    return folder


def _images(draw: Callable[..., Any]) -> dict[str, bytes]:
    """Returns a figure as the contents of a PNG and of a PDF file, by suffix."""
    from matplotlib import figure

    # Not through pyplot, which would keep the figure and might open a window.
    canvas = figure.Figure((5.6, 4.2), layout="constrained")
    buffers = {"png": io.BytesIO(), "pdf": io.BytesIO()}
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        draw(ax=canvas.subplots())
        for suffix, buffer in buffers.items():
            canvas.savefig(buffer, format=suffix, dpi=130)
    return {suffix: buffer.getvalue() for suffix, buffer in buffers.items()}


def write(outcome: Outcome, directory: files.PathLike) -> Path:
    """Writes results.npz, the figures and the page report.html into a folder.

    Each figure is saved as PNG and as PDF. The page is self-contained, so it can be
    shared without the other files. Existing files with the same names are replaced.
    Under `jax.distributed`, only process 0 writes.

    Args:
        outcome: What `simulate`, `compare`, `sweep`, `tune`, `rare_tail`,
            `check_bounds`, `check_lemmas` or `check_claim` returned. A sweep also gets
            results-0.npz and so on, one file for each grid point. For the result of
            `tune`, results.npz holds the winner's runs, and tuned.npz the whole result.
            For a claim, results.npz holds the runs but not the bound.
        directory: The path of the folder, which is created if it does not exist.

    Returns:
        The path of report.html.

    Raises:
        ImportError: If the extra `plot` is not installed.
    """
    contents = _contents.of(outcome)
    page = prepare(directory) / "report.html"
    if not files.is_leader():
        return page
    import jinja2

    for name, stored in contents.files.items():
        stored.save(page.with_name(name))
    figures = []
    for number, (caption, draw) in enumerate(contents.figures, start=1):
        images = _images(draw)
        slug = re.sub(r"\W+", "-", caption, flags=re.ASCII)[-80:]
        for suffix, image in images.items():
            with files.replacing(
                page.with_name(f"{number:02}-{slug}.{suffix}")
            ) as file:
                file.write(image)
        encoded = base64.b64encode(images["png"]).decode()
        figures.append((_table.printable(caption), encoded))

    source = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    html = (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            name=_table.printable(contents.settings["problem"]["name"]),
            contents=contents,
            figures=figures,
        )
    )
    with files.replacing(page) as file:
        file.write(html.encode())
    return page

"""Plots of results, and an HTML report.

`plot_quantiles` draws learning curves, and `plot_tail` the tail of a metric.
`plot_sweep`, `plot_tuning` and `plot_replay` draw what `sweep`, `tune` and `replay`
return. `write` saves results to a folder, with their figures and an HTML page.

These functions need the optional dependencies of the extra `plot` (matplotlib and
Jinja2), which are imported on first use.
"""

from optax_adasgd.report._contents import Outcome
from optax_adasgd.report._grids import plot_sweep, plot_tuning
from optax_adasgd.report._page import prepare, write
from optax_adasgd.report._plots import plot_quantiles, plot_replay, plot_tail

__all__ = [
    "plot_quantiles",
    "plot_replay",
    "plot_sweep",
    "plot_tail",
    "plot_tuning",
    "write",
]

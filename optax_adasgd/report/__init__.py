"""Figures and the HTML page. They need the extra `plot`, and load it on first use."""

from optax_adasgd.report._contents import Outcome as Outcome
from optax_adasgd.report._grids import plot_sweep, plot_tuning
from optax_adasgd.report._page import prepare as prepare, write
from optax_adasgd.report._plots import plot_quantiles, plot_tail
from optax_adasgd.report._replay import plot_replay

__all__ = [
    "plot_quantiles",
    "plot_replay",
    "plot_sweep",
    "plot_tail",
    "plot_tuning",
    "write",
]

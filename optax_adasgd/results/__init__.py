"""What a job returns: intervals, tables and files. Nothing is traced here."""

from optax_adasgd.results import files, intervals
from optax_adasgd.results._audit import Audit, Difference
from optax_adasgd.results._climbs import Climb
from optax_adasgd.results._comparison import Comparison, answer, pairs, shared_metrics
from optax_adasgd.results._results import (
    Results,
    as_losses,
    bad_side,
    cell,
    extended,
    heading,
    point_name,
    quantile_name,
    shown_horizons,
)
from optax_adasgd.results._sweep import Sweep, is_same_value
from optax_adasgd.results._tail import (
    Tail,
    blind_spot_message,
    shown_deltas,
    stall_message,
    tail_quantiles,
)
from optax_adasgd.results._tuned import Tuned, edge_message, records_of
from optax_adasgd.results.intervals import Interval

__all__ = [
    "Audit",
    "Climb",
    "Comparison",
    "Difference",
    "Interval",
    "Results",
    "Sweep",
    "Tail",
    "Tuned",
    "answer",
    "as_losses",
    "bad_side",
    "blind_spot_message",
    "cell",
    "edge_message",
    "extended",
    "files",
    "heading",
    "intervals",
    "is_same_value",
    "pairs",
    "point_name",
    "quantile_name",
    "records_of",
    "shared_metrics",
    "shown_deltas",
    "shown_horizons",
    "stall_message",
    "tail_quantiles",
]

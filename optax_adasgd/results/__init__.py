"""What a job returns: intervals, tables and files. Nothing is traced here."""

from optax_adasgd.results import files, intervals, means
from optax_adasgd.results._audit import Audit, Difference
from optax_adasgd.results._comparison import Comparison, answer, pairs, shared_metrics
from optax_adasgd.results._points import (
    is_same_value,
    names_in,
    point_name,
    value_key,
    value_text,
)
from optax_adasgd.results._results import (
    Results,
    as_losses,
    bad_side,
    bound_values,
    cells,
    common_heading,
    extended,
    has_identical_runs,
    heading,
    pooled,
    sample_of,
    shown_horizons,
    step_cells,
)
from optax_adasgd.results._statistics import quantile_name, shown_tail
from optax_adasgd.results._sweep import Sweep
from optax_adasgd.results._tail import (
    Climb,
    Tail,
    blind_spot_message,
    parse_tail,
    shown_deltas,
    stall_message,
    tail_quantiles,
)
from optax_adasgd.results._titles import first_steps, metric_label
from optax_adasgd.results._tuned import (
    Trial,
    Tuned,
    edge_message,
    records_of,
    score_name,
    standing,
    tie_message,
)
from optax_adasgd.results.intervals import Interval

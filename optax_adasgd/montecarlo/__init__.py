"""Many runs of any Optax optimizer, and the tails of what they measure."""

from optax_adasgd.montecarlo._audit import audit
from optax_adasgd.montecarlo._compare import compare
from optax_adasgd.montecarlo._driver import Points as Points, drive as drive
from optax_adasgd.montecarlo._dry_run import DryRun, dry_run
from optax_adasgd.montecarlo._ensemble import ensemble
from optax_adasgd.montecarlo._rare_tail import rare_tail
from optax_adasgd.montecarlo._replay import replay
from optax_adasgd.montecarlo._simulate import simulate
from optax_adasgd.montecarlo._sweep import sweep
from optax_adasgd.montecarlo._tune import tune
from optax_adasgd.results import (
    Audit,
    Comparison,
    Interval,
    Results,
    Sweep,
    Tail,
    Tuned,
)
from optax_adasgd.runs import Metric, Step, higher_is_better, steps_to

__all__ = [
    "Audit",
    "Comparison",
    "DryRun",
    "Interval",
    "Metric",
    "Results",
    "Step",
    "Sweep",
    "Tail",
    "Tuned",
    "audit",
    "compare",
    "dry_run",
    "ensemble",
    "higher_is_better",
    "rare_tail",
    "replay",
    "simulate",
    "steps_to",
    "sweep",
    "tune",
]

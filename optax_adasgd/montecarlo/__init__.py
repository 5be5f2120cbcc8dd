"""Many runs of any Optax optimizer, and the tails of what they measure."""

from optax_adasgd.montecarlo._intervals import Interval
from optax_adasgd.montecarlo._metrics import Metric, Step
from optax_adasgd.montecarlo._results import Results
from optax_adasgd.montecarlo._simulate import simulate
from optax_adasgd.montecarlo._sweep import Sweep, sweep

__all__ = ["Interval", "Metric", "Results", "Step", "Sweep", "simulate", "sweep"]

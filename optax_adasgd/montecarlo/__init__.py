"""Many runs of any Optax optimizer, and the tails of what they measure."""

from optax_adasgd.montecarlo._audit import audit
from optax_adasgd.montecarlo._compare import compare
from optax_adasgd.montecarlo._driver import Points, drive
from optax_adasgd.montecarlo._dry_run import DryRun, dry_run
from optax_adasgd.montecarlo._rare_tail import rare_tail
from optax_adasgd.montecarlo._replay import replay
from optax_adasgd.montecarlo._simulate import ensemble, simulate
from optax_adasgd.montecarlo._sweep import sweep
from optax_adasgd.montecarlo._tune import tune

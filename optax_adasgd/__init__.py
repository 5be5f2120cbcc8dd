"""AdaSGD for Optax, and Monte-Carlo tests of its high-probability guarantees.

Import it as `import optax_adasgd as oa`. To train a model, use `adasgd` like any other
Optax optimizer.

To study an optimizer over many random seeds, describe the task with a `Problem` or a
`Loop`, choose the gradient noise from `oracles`, and call `simulate`. `tune`, `compare`
and `sweep` do so for several optimizers or hyperparameters, and `rare_tail` estimates
extreme quantiles. `bounds` evaluates the theorems, `check_bounds` tests them against
runs, and `report` draws the results.
"""

import importlib as _importlib
import typing as _typing

from optax_adasgd._version import __version__
from optax_adasgd.optimizers import (
    AdaSGDState,
    adasgd,
    average_iterates,
    averaged_params,
    delayed_adasgd,
    get_state,
    scale_by_adasgd,
    tuned_sgd,
)

if _typing.TYPE_CHECKING:
    from optax_adasgd import bounds, oracles, problems, report
    from optax_adasgd._engine.runs import Metric, Step, higher_is_better, steps_to
    from optax_adasgd.checks import (
        BoundCheck,
        BoundsReport,
        ClaimReport,
        Estimate,
        LemmaCheck,
        LemmasReport,
        check_bounds,
        check_claim,
        check_lemmas,
        estimate_constants,
    )
    from optax_adasgd.montecarlo import (
        DryRun,
        audit,
        compare,
        dry_run,
        ensemble,
        rare_tail,
        replay,
        simulate,
        sweep,
        tune,
    )
    from optax_adasgd.problems import Loop, Problem
    from optax_adasgd.results import (
        Audit,
        Comparison,
        Interval,
        Results,
        Sweep,
        Tail,
        Tuned,
    )
else:
    # The rest loads on first use: who only trains a model pays for the optimizer alone.
    def __getattr__(name: str) -> object:
        if name in ("bounds", "oracles", "problems", "report"):
            return _importlib.import_module(f"{__name__}.{name}")
        if name in __all__:
            for part in ("problems", "results", "_engine.runs", "montecarlo", "checks"):
                module = _importlib.import_module(f"{__name__}.{part}")
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "AdaSGDState",
    "Audit",
    "BoundCheck",
    "BoundsReport",
    "ClaimReport",
    "Comparison",
    "DryRun",
    "Estimate",
    "Interval",
    "LemmaCheck",
    "LemmasReport",
    "Loop",
    "Metric",
    "Problem",
    "Results",
    "Step",
    "Sweep",
    "Tail",
    "Tuned",
    "__version__",
    "adasgd",
    "audit",
    "average_iterates",
    "averaged_params",
    "bounds",
    "check_bounds",
    "check_claim",
    "check_lemmas",
    "compare",
    "delayed_adasgd",
    "dry_run",
    "ensemble",
    "estimate_constants",
    "get_state",
    "higher_is_better",
    "oracles",
    "problems",
    "rare_tail",
    "replay",
    "report",
    "scale_by_adasgd",
    "simulate",
    "steps_to",
    "sweep",
    "tune",
    "tuned_sgd",
]

"""`adasgd bound`: a theorem at given constants."""

import argparse
from typing import Any

from optax_adasgd import _table, bounds, oracles, problems
from optax_adasgd.cli import _catalog, _json
from optax_adasgd.optimizers import suggested_alpha

_SHARP = ("A", "B", "AV", "BV", "G")
_SHARP_OPTIONS = (
    *("sub_gaussian", "variance", "batch_size"),
    *("oracle", "variance_proxy", "dimension"),
)


def _flag(name: str) -> str:
    """Returns the option that sets an argument."""
    return "--" + name.replace("_", "-")


def _constants(args: argparse.Namespace) -> dict[str, Any]:
    """Returns the constants that the theorem needs, or names those that are missing."""
    names = ["smoothness", "initial_gap", "sigma0", "sigma1", "steps", "delta"]
    if args.theorem in ("2", "4", "B", "BV"):
        names.append("initial_distance")
    options = {name: getattr(args, name) for name in names}
    missing = [name for name, value in options.items() if value is None]
    if missing:
        flags = " and ".join(map(_flag, missing))
        raise ValueError(f"Theorem {args.theorem} needs {flags}.")
    return options


def _noise(args: argparse.Namespace) -> dict[str, Any]:
    """Returns the arguments of `bounds.sharp_theorems` that describe the noise."""
    noise = "sub_gaussian" if args.sub_gaussian else "bounded"
    proxy = args.variance_proxy
    variance = None
    if args.oracle is not None:
        if args.sub_gaussian or proxy is not None:
            raise ValueError(
                "--oracle takes the place of --sub-gaussian and --variance-proxy."
            )
        make, _ = _catalog.ORACLES[args.oracle]
        declared = make(1.0, 0.0).guarantee(problems.quadratic([1.0], [1.0]))
        assert declared is not None
        noise = declared.noise
        proxy = declared.variance_proxy
    if (proxy is None) != (args.dimension is None):
        raise ValueError(
            "Theorem G needs both --dimension and one of --oracle and --variance-proxy."
        )
    if args.variance is not None:
        size = 1 if args.batch_size is None else args.batch_size
        variance = oracles.Variance(args.variance[:2], args.variance[2:], size)
    elif args.batch_size is not None:
        raise ValueError("--batch-size needs --variance, the noise of one row.")
    directional = {"variance_proxy": proxy, "dimension": args.dimension}
    return {"noise": noise, "variance": variance, **directional}


def _sharp(args: argparse.Namespace) -> dict[str, Any]:
    """Returns the fields of a sharp bound. A and B stand for the least that applies."""
    chosen = {"learning_rate": args.learning_rate, "gamma": args.gamma}
    theorems = bounds.sharp_theorems(**_constants(args), **chosen, **_noise(args))
    if args.theorem not in theorems:
        needed = "--oracle and --dimension" if args.theorem == "G" else "--variance"
        raise ValueError(f"Theorem {args.theorem} needs {needed}, and some noise.")
    if args.theorem not in ("A", "B"):
        theorems = {args.theorem: theorems[args.theorem]}
    least = bounds.least_of(theorems)
    return {
        "theorem": args.theorem,
        **{metric: values for metric, (values, _) in least.items()},
        "given_by": {metric: names for metric, (_, names) in least.items()},
    }


def _of_paper(args: argparse.Namespace) -> Any:
    """Returns one of the paper's bounds."""
    for name in _SHARP_OPTIONS:
        if getattr(args, name):
            raise ValueError(
                f"{_flag(name)} is for Theorems A and B, the sharp bounds."
            )
    if args.theorem == "lower":
        return bounds.lower_bound(sigma=args.sigma0, gamma=args.gamma, steps=args.steps)
    options = _constants(args)
    if args.theorem == "5":
        suggested = suggested_alpha(args.initial_gap, args.smoothness)
        return bounds.tuned_sgd(
            alpha=suggested if args.alpha is None else args.alpha, **options
        )
    if args.theorem in ("3", "4"):
        options["noise"] = "sub_gaussian"
    function = bounds.convex if args.theorem in ("2", "4") else bounds.nonconvex
    return function(learning_rate=args.learning_rate, gamma=args.gamma, **options)


def text(args: argparse.Namespace) -> str:
    """Returns what the command prints."""
    fields = _sharp(args) if args.theorem in _SHARP else dict(vars(_of_paper(args)))
    if args.json:
        return _json.dumps({"kind": "bound", "steps": args.steps, **fields})
    fields.pop("theorem", None)
    given_by = fields.pop("given_by", {})
    title = "Appendix B" if args.theorem == "lower" else f"Theorem {args.theorem}"
    if args.theorem in ("A", "B"):
        title = "The least sharp bounds"
    tables = []
    for index, steps in enumerate(args.steps):
        rows = [[name, _table.number(x[index], 10)] for name, x in fields.items()]
        for row, names in zip(rows, given_by.values(), strict=False):
            row.append(f"Theorem {names[index]}")
        columns = [""] * len(rows[0])
        tables.append(_table.Table(f"{title} at T = {steps:,}", columns, rows))
    return "\n\n".join(table.text() for table in tables)

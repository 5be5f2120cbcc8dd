"""`adasgd bound`: a theorem at given constants."""

import argparse
from typing import Any

from optax_adasgd import _table, bounds, oracles
from optax_adasgd.cli import _json
from optax_adasgd.optimizers import suggested_alpha

_ADAPTIVE: dict[str, Any] = {
    "1": bounds.nonconvex,
    "2": bounds.convex,
    "3": bounds.nonconvex,
    "4": bounds.convex,
    "A": bounds.sharp_nonconvex,
    "B": bounds.sharp_convex,
}


def _sharp_options(args: argparse.Namespace) -> dict[str, Any]:
    options: dict[str, Any] = {
        "noise": "sub_gaussian" if args.sub_gaussian else "bounded"
    }
    if args.variance is not None:
        limit, rms = args.variance[:2], args.variance[2:]
        size = 1 if args.batch_size is None else args.batch_size
        options["variance"] = oracles.Variance(limit, rms, size)
    elif args.batch_size is not None:
        raise ValueError("--batch-size needs --variance, the noise of one row.")
    return options


def _evaluate(args: argparse.Namespace) -> Any:
    theorem, is_sharp = args.theorem, args.theorem in ("A", "B")
    if not is_sharp and (args.sub_gaussian or args.variance or args.batch_size):
        raise ValueError(
            "--sub-gaussian, --variance and --batch-size are for Theorems A and B."
        )
    if theorem == "lower":
        return bounds.lower_bound(sigma=args.sigma0, gamma=args.gamma, steps=args.steps)
    names = ["smoothness", "initial_gap", "sigma0", "sigma1", "steps", "delta"]
    if theorem in ("2", "4", "B"):
        names.append("initial_distance")
    options = {name: getattr(args, name) for name in names}
    if missing := [name for name, value in options.items() if value is None]:
        flags = " and ".join("--" + name.replace("_", "-") for name in missing)
        raise ValueError(f"Theorem {theorem} needs {flags}.")
    if theorem == "5":
        suggested = suggested_alpha(args.initial_gap, args.smoothness)
        return bounds.tuned_sgd(
            alpha=suggested if args.alpha is None else args.alpha, **options
        )
    if is_sharp:
        options |= _sharp_options(args)
    elif theorem in ("3", "4"):
        options["noise"] = "sub_gaussian"
    return _ADAPTIVE[theorem](
        learning_rate=args.learning_rate, gamma=args.gamma, **options
    )


def text(args: argparse.Namespace) -> str:
    """What the command prints."""
    fields = vars(_evaluate(args))
    if args.theorem in ("A", "B"):
        fields = {"theorem": args.theorem, **fields}
    if args.json:
        return _json.dumps({"kind": "bound", "steps": args.steps, **fields})
    title = "Appendix B" if args.theorem == "lower" else f"Theorem {args.theorem}"
    tables = (
        _table.Table(
            f"{title} at T = {steps:,}",
            ("", ""),
            [(k, _table.number(v[i], 10)) for k, v in fields.items() if k != "theorem"],
        )
        for i, steps in enumerate(args.steps)
    )
    return "\n\n".join(table.text() for table in tables)

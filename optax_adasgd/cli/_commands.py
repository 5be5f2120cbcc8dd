"""What each subcommand does, and how the command ends."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from optax_adasgd import _table, bounds, checks, report
from optax_adasgd.cli import _catalog, _json, _parser
from optax_adasgd.optimizers import suggested_alpha
from optax_adasgd.results import Results

_REPORTS: dict[str, Callable[[Results], report.Outcome]] = {
    "bounds": checks.BoundsReport,
    "lemmas": checks.LemmasReport,
}


def _simulate(args: argparse.Namespace) -> report.Outcome:
    problem, oracle = _catalog.choose(args)
    check = checks.check_bounds if args.command == "check" else checks.check_lemmas
    names = "learning_rate gamma delta alpha runs steps seed first_run checkpoint"
    options = {name: getattr(args, name) for name in names.split()}
    return check(problem, oracle, progress=sys.stderr.isatty(), **options)


def _load(args: argparse.Namespace) -> report.Outcome:
    results = Results.load(args.file)
    kind = results.settings.get("check", {}).get("kind")
    return _REPORTS[kind](results) if kind in _REPORTS else results


def _evaluate(args: argparse.Namespace) -> Any:
    if args.theorem == "lower":
        return bounds.lower_bound(sigma=args.sigma0, gamma=args.gamma, steps=args.steps)
    theorem = int(args.theorem)
    names = ["smoothness", "initial_gap", "sigma0", "sigma1", "steps", "delta"]
    names += ["initial_distance"] * (theorem in (2, 4))
    options = {name: getattr(args, name) for name in names}
    if missing := [name for name, value in options.items() if value is None]:
        flags = " and ".join("--" + name.replace("_", "-") for name in missing)
        raise ValueError(f"Theorem {theorem} needs {flags}.")
    if theorem == 5:
        suggested = suggested_alpha(args.initial_gap, args.smoothness)
        return bounds.tuned_sgd(
            alpha=suggested if args.alpha is None else args.alpha, **options
        )
    function: Any = bounds.convex if theorem in (2, 4) else bounds.nonconvex
    noise = "bounded" if theorem <= 2 else "sub_gaussian"
    return function(
        learning_rate=args.learning_rate, gamma=args.gamma, noise=noise, **options
    )


def _bound(args: argparse.Namespace) -> str:
    fields = vars(_evaluate(args))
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


def _run(args: argparse.Namespace) -> tuple[str, bool]:
    """The text for standard output, and whether all holds."""
    if args.command == "bound":
        return _bound(args), True
    if args.out is not None:
        report.prepare(args.out)
    outcome = _load(args) if args.command == "report" else _simulate(args)
    if args.out is not None:
        _say(f"wrote {report.write(outcome, args.out)}, with its results and figures")
    text = _json.dumps(_json.describe(outcome)) if args.json else str(outcome)
    return text, isinstance(outcome, Results) or outcome.holds


def _say(message: object) -> None:
    """One line on standard error."""
    line = " ".join(str(message).split("\n\n")[0].split())
    print(f"adasgd: {_table.printable(line)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command. Returns 0 if all holds, 1 if a check fails, 2 for bad input."""
    try:
        args = _parser.build().parse_args(argv)
        # Whatever a user's own file prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            text, holds = _run(args)
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except (ValueError, ImportError, OSError) as error:
        _say(f"error: {error}")
        return 2
    # A user's loss can raise anything, and status 1 would say that a check had failed.
    except Exception as error:
        _say(f"error: {type(error).__name__}: {error}")
        return 2
    try:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # As under `| head`. Python would try to flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if holds else 1

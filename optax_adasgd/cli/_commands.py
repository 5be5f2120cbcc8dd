"""What each subcommand does, and how the command ends."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from optax_adasgd import _table, checks, report
from optax_adasgd._engine import Request, keeping_interrupts
from optax_adasgd._engine.runs import higher_is_better, resolve_metrics
from optax_adasgd.cli import _bound, _catalog, _device, _json, _optimizers, _parser
from optax_adasgd.montecarlo import audit, compare, rare_tail
from optax_adasgd.optimizers import adasgd
from optax_adasgd.problems import Loop
from optax_adasgd.results import (
    Comparison,
    Results,
    Sweep,
    Tail,
    Tuned,
    extended,
    files,
)

_REPORTS: dict[str, Callable[[Results], report.Outcome]] = {
    "bounds": checks.BoundsReport,
    "lemmas": checks.LemmasReport,
}
_FILES: dict[str, Callable[[str], report.Outcome]] = {
    "tail": Tail.load,
    "comparison": Comparison.load,
    "sweep": Sweep.load,
    "tuned": Tuned.load,
}
_ERROR = 2
_STATUS_OF_VERDICT = {"holds": 0, "refuted": 1, "inconclusive": 3}
_RUNS = ("runs", "steps", "seed", "first_run")


def _options(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    names += ("checkpoint", "trust_checkpoint")
    options = {name: getattr(args, name) for name in names}
    return {**options, "progress": sys.stderr.isatty()}


def _check(args: argparse.Namespace) -> report.Outcome:
    check = checks.check_bounds if args.command == "check" else checks.check_lemmas
    options = _options(args, "learning_rate", "gamma", "delta", "alpha", *_RUNS)
    return check(*_catalog.choose(args), **options)


def _metrics(names: Sequence[str], args: argparse.Namespace) -> list[Any]:
    """The metrics with these names, and those that --higher-is-better names."""
    higher = args.higher_is_better or []
    everything = [*names, *(name for name in higher if name not in names)]
    return [higher_is_better(name) if name in higher else name for name in everything]


def _compare(args: argparse.Namespace) -> report.Outcome:
    specs = args.optimizers
    makers = {s: make for s in specs if (make := _optimizers.without_a_rate(s))}
    fixed = {spec: _optimizers.parse(spec) for spec in specs if spec not in makers}
    if len(specs) < 2:
        raise ValueError("name at least two optimizers, as in adasgd adam:0.01.")
    for spec in specs:
        if specs.count(spec) > 1:
            raise ValueError(f"name each optimizer once, got {spec!r} twice.")
    problem, oracle = _catalog.choose(args)
    named_metrics = _metrics(args.metric or [], args)
    has_logs = isinstance(problem, Loop) and problem.has_aux
    metrics = named_metrics or (None if has_logs else ["final_loss"])
    tuned_by = (named_metrics or ["final_loss"])[0]
    if makers and has_logs and not named_metrics and problem.loss is None:
        raise ValueError("name the log to tune the learning rates by, with --metric.")
    # A bad option must not wait until the tuning is done.
    Request.checked(args.runs, args.steps, args.seed, args.first_run, None)
    resolve_metrics(metrics, problem)
    budget = {"runs": args.tuning_runs, **_options(args, "steps", "seed")}
    tuned = _optimizers.tune_all(problem, makers, oracle, tuned_by, **budget)
    named = {s: tuned[s].optimizer if s in tuned else fixed[s] for s in specs}
    found = compare(problem, named, oracle, metrics=metrics, **_options(args, *_RUNS))
    recorded = {
        spec: extended(found[spec], {}, tuning=_optimizers.record(each))
        for spec, each in tuned.items()
    }
    return Comparison({spec: recorded.get(spec, found[spec]) for spec in specs})


def _tail(args: argparse.Namespace) -> report.Outcome:
    problem, oracle = _catalog.choose(args)
    effort = "populations", "population_size", "moves", "plain_runs"
    options = _options(args, "steps", "delta", "seed", *effort)
    optimizer = adasgd(args.learning_rate, args.gamma)
    if args.optimizer is not None:
        optimizer = _optimizers.parse(args.optimizer)
    usual = "final_loss" if isinstance(problem, Loop) else "mean_sq_grad_norm"
    metric = _metrics([args.metric] if args.metric else [], args) or usual
    return rare_tail(problem, optimizer, oracle, metric, **options)


def _audit(args: argparse.Namespace) -> tuple[str, bool]:
    problem, oracle = _catalog.choose(args)
    optimizer = _optimizers.parse(args.optimizer)
    found = audit(
        problem, optimizer, oracle, steps=args.steps, run=args.run, seed=args.seed
    )
    if args.json:
        return _json.dumps(_json.describe_audit(found)), found.agrees
    return str(found), found.agrees


def _load(args: argparse.Namespace) -> report.Outcome:
    kind = files.read_kind(files.as_path("FILE", args.file))
    if kind in _FILES:
        return _FILES[kind](args.file)
    results = Results.load(args.file)
    check = results.settings.get("check", {}).get("kind")
    return _REPORTS[check](results) if check in _REPORTS else results


_COMMANDS = {
    "check": _check,
    "lemmas": _check,
    "compare": _compare,
    "tail": _tail,
    "report": _load,
}


def _status(holds: bool) -> int:
    """Returns the exit status of a command that has done its work."""
    return 0 if holds else 1


@keeping_interrupts()
def _run(args: argparse.Namespace) -> tuple[str, int]:
    """Returns the text for standard output, and the exit status."""
    if args.command == "bound":
        return _bound.text(args), 0
    if args.command in ("device", "audit"):
        text, holds = _device.text(args) if args.command == "device" else _audit(args)
        return text, _status(holds)
    if args.out is not None:
        report.prepare(args.out)
    outcome = _COMMANDS[args.command](args)
    text = _json.dumps(_json.describe(outcome)) if args.json else str(outcome)
    if args.out is not None:
        try:
            page = report.write(outcome, args.out)
        except ValueError as error:  # A full disk must not cost the table too.
            _say(f"error: {error}")
            return text, _ERROR
        _say(f"wrote {page}, with its results and figures")
    if isinstance(outcome, checks.BoundsReport | checks.LemmasReport):
        return text, _STATUS_OF_VERDICT[outcome.verdict]
    return text, 0


def _say(message: object) -> None:
    """One line on standard error."""
    line = " ".join(str(message).split("\n\n")[0].split())
    with contextlib.suppress(OSError):  # It may lie on the same full disk.
        print(f"adasgd: {_table.printable(line)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    try:
        args = _parser.build().parse_args(argv)
        # Whatever a user's own file prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            text, status = _run(args)
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except (ValueError, ImportError, OSError) as error:
        _say(f"error: {error}")
        return _ERROR
    # A user's loss can raise anything, and status 1 would say that a check had failed.
    except Exception as error:
        _say(f"error: {type(error).__name__}: {error}")
        return _ERROR
    try:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        # Python would try to flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # That is no error under `| head`.
            _say(f"error: cannot write to standard output: {error.strerror}")
            return _ERROR
    return status

"""The command's options and help."""

import argparse
import decimal
from typing import Any, NoReturn

from optax_adasgd._version import __version__
from optax_adasgd.cli._catalog import ORACLES, PROBLEMS

_EXAMPLES = {
    "check": """\
  adasgd check
  adasgd check --problem ripple --oracle gaussian --sigma1 0.5 --steps 1e4
  adasgd check --problem breast-cancer --runs 100_000 --checkpoint job.npz
  adasgd check --problem my_problem.py:make --out report""",
    "lemmas": """\
  adasgd lemmas
  adasgd lemmas --problem diabetes --oracle minibatch --json
  adasgd lemmas --first-run 17 --runs 1""",
    "compare": """\
  adasgd compare --problem digits adasgd_network adam sgd --out comparison
  adasgd compare --oracle student-t --metric max_gap adasgd:1 my_optimizer.py:make""",
    "tail": """\
  adasgd tail --delta 1e-9
  adasgd tail --oracle student-t --metric max_gap --delta 1e-12 --out tail""",
    "audit": """\
  adasgd audit --problem my_loop.py:make adam:0.001
  adasgd audit --problem my_loop.py:make my_loop.py:optimizers --steps 500""",
    "bound": """\
  adasgd bound --theorem A --smoothness 1 --sigma0 1 --initial-gap 0.5
  adasgd bound --theorem G --smoothness 1 --initial-gap 1 --oracle signs --dimension 9
  adasgd bound --theorem 5 --smoothness 1 --initial-gap 0.5 --steps 1e3 1e6
  adasgd bound --theorem lower --sigma0 1 --gamma 0.01""",
    "device": """\
  adasgd device
  adasgd device --runs 1e5 --json""",
    "report": """\
  adasgd report report/results.npz
  adasgd report job.npz --out report""",
}
_STATUS = """\
exit status: 0 if all holds, 1 if a check fails, 2 for an error,
3 if a check is inconclusive."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a later option could make one ambiguous.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def _whole(text: str) -> int:
    try:
        value = decimal.Decimal(text)
        if value.adjusted() < 100 and value == value.to_integral_value():
            return int(value)
    except (ArithmeticError, ValueError):
        pass
    raise argparse.ArgumentTypeError(
        f"must be a whole number, such as 5000, 5_000 or 5e3, got {text!r}"
    )


def _add(
    group: Any, flag: str, kind: Any, default: Any, text: str, **options: Any
) -> None:
    shown = "" if default is None else " (default: %(default)s)"
    options.setdefault("metavar", {float: "X", _whole: "N"}.get(kind))
    group.add_argument(flag, type=kind, default=default, help=text + shown, **options)


def _add_adasgd(group: Any) -> None:
    _add(group, "--learning-rate", float, 1.0, "AdaSGD's eta")
    _add(group, "--gamma", float, 1.0, "AdaSGD's G_0")


def _add_theory(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("optimizer and theorems")
    _add_adasgd(group)
    _add(group, "--delta", float, 0.01, "the total failure probability")
    _add(group, "--alpha", float, None, "the scale of tuned SGD, for Theorem 5")


def _add_problem(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("problem and noise")
    problems = (
        f"{', '.join(PROBLEMS)}; or file.py:function, which returns a Problem, "
        "or for compare, tail and audit a Loop"
    )
    _add(group, "--problem", str, "quadratic", problems, metavar="NAME")
    oracles = (
        f"{', '.join(ORACLES)}; or file.py:function, which returns an oracle (default: "
        "spike for lower-bound, minibatch with data, exact for a loop without, "
        "otherwise sphere)"
    )
    _add(group, "--oracle", str, None, oracles, metavar="NAME")
    _add(group, "--sigma0", float, None, "the additive noise (default: 1)")
    _add(group, "--sigma1", float, None, "the noise per unit of gradient (default: 0)")
    _add(group, "--batch-size", _whole, None, "the rows of a batch (default: 8)")
    _add(group, "--df", float, None, "student-t's degrees of freedom (default: 3)")


_OPTIMIZER = (
    "NAME:LEARNING_RATE, or file.py:function, which returns an optimizer, or for a "
    "loop a dict or a tuple of them, or None"
)


def _add_direction(parser: Any) -> None:
    text = "a metric whose low values are the bad ones; it need not be named again"
    _add(parser, "--higher-is-better", str, None, text, action="append", metavar="NAME")


def _add_audit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("optimizer", metavar="OPTIMIZER", help=_OPTIMIZER)
    _add_problem(parser)
    group = parser.add_argument_group("run")
    _add(group, "--steps", _whole, 50, "the steps to compare")
    _add(group, "--run", _whole, 0, "the number of the run")
    _add(group, "--seed", _whole, 0, "the seed of the noise")


def _add_tail(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    group = parser.add_argument_group("optimizer and tail")
    _add_adasgd(group)
    _add(group, "--delta", float, 1e-9, "the smallest probability of interest")
    text = f"in place of AdaSGD: {_OPTIMIZER}"
    _add(group, "--optimizer", str, None, text, metavar="NAME")
    text = (
        "a built-in metric or a loop's log (default: mean_sq_grad_norm, or final_loss "
        "for a loop)"
    )
    _add(group, "--metric", str, None, text, metavar="NAME")
    _add_direction(group)
    _add(group, "--steps", _whole, 200, "the horizon")
    _add(group, "--seed", _whole, 0, "the seed of the noise")
    _add(group, "--populations", _whole, 16, "how many climb independently")
    _add(group, "--population-size", _whole, 512, "the runs in each")
    _add(group, "--moves", _whole, 8, "the moves of each run at each level")
    text = "more shrink the blind spot (default: 64 for each run of a population)"
    _add(group, "--plain-runs", _whole, None, text)
    _add_checkpoint(group, "FILE")


def _add_checkpoint(group: Any, kind: str) -> None:
    text = "save the work here; the same command resumes from it"
    _add(group, "--checkpoint", str, None, text, metavar=kind)
    text = "resume even if the stored runs cannot be shown to be this job's"
    group.add_argument("--trust-checkpoint", action="store_true", help=text)


def _add_check(parser: argparse.ArgumentParser, runs: int) -> None:
    _add_problem(parser)
    _add_theory(parser)
    _add_runs(parser, runs, "FILE")


def _add_comparison(parser: argparse.ArgumentParser) -> None:
    text = (
        "two or more: NAME, which is then tuned; NAME:LEARNING_RATE; or "
        "file.py:function, which returns an optimizer, or for a loop a dict or a tuple "
        "of them, or None. A NAME is one of Optax's, adasgd, adasgd_network (with "
        "relative_gamma = 10 and momentum = 0.9) or delayed_adasgd (with gamma = 1)"
    )
    parser.add_argument("optimizers", nargs="+", metavar="OPTIMIZER", help=text)
    text = (
        "a built-in metric or a loop's log; repeat it for more (default: final_loss, "
        "and a loop's logs)"
    )
    _add(parser, "--metric", str, None, text, action="append", metavar="NAME")
    _add_direction(parser)
    text = "the most runs that a learning rate is judged by, on the first metric"
    _add(parser, "--tuning-runs", _whole, 320, text)
    _add_problem(parser)
    _add_runs(parser, 2000, "DIR")


def _add_runs(parser: argparse.ArgumentParser, runs: int, checkpoint: str) -> None:
    group = parser.add_argument_group("runs")
    _add(group, "--runs", _whole, runs, "the number of runs")
    _add(group, "--steps", _whole, 1000, "the steps in each")
    _add(group, "--seed", _whole, 0, "the seed of the noise")
    _add(group, "--first-run", _whole, 0, "the number of the first run")
    _add_checkpoint(group, checkpoint)


def build() -> argparse.ArgumentParser:
    """The parser. It raises ValueError for bad input."""
    examples = "\n".join(text.splitlines()[0] for text in _EXAMPLES.values())
    parser = _Parser(
        prog="adasgd",
        description="Measure optimizers' tails, and test the guarantees of AdaSGD.",
        epilog=f"examples:\n{examples}\n\n{_STATUS}",
    )
    parser.add_argument("--version", action="version", version=f"adasgd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        epilog = f"examples:\n{_EXAMPLES[name]}\n\n{_STATUS}"
        description = f"{text[0].upper()}{text[1:]}."
        sub = commands.add_parser(
            name, help=text, description=description, epilog=epilog
        )
        json = 'print JSON and nothing else; infinity is the string "Infinity"'
        sub.add_argument("--json", action="store_true", help=json)
        if name not in ("audit", "bound", "device"):
            out = "write the results file, the figures and an HTML page here"
            _add(sub, "--out", str, None, out, metavar="DIR")
        return sub

    _add_check(
        command("check", "simulate, and set the quantiles beside the bounds"), 4096
    )
    _add_check(command("lemmas", "follow the proofs' inequalities along runs"), 256)

    _add_comparison(
        command("compare", "tune optimizers, run them on the same noise, say who wins")
    )
    _add_tail(command("tail", "estimate a quantile as rare as one run in a billion"))
    _add_audit(command("audit", "check one compiled run against a Python loop"))

    bound = command("bound", "evaluate a theorem from constants, with no simulation")
    theorems = (
        "A and B give the least sharp bound that applies, non-convex and convex; AV, "
        "BV and G give that theorem alone. Of the paper's, 1 and 3 are non-convex, 2 "
        "and 4 convex, 5 tuned SGD, and lower is Appendix B"
    )
    choices = ["A", "B", "AV", "BV", "G", *"12345", "lower"]
    _add(bound, "--theorem", str, "1", theorems, choices=choices)
    group = bound.add_argument_group("constants")
    _add(group, "--smoothness", float, None, "the Lipschitz constant of the gradient")
    _add(group, "--initial-gap", float, None, "f(w_1) - f*")
    _add(group, "--initial-distance", float, None, "|w_1 - w*|, for Theorems B, 2, 4")
    _add(group, "--sigma0", float, 1.0, "the additive noise")
    _add(group, "--sigma1", float, 0.0, "the noise per unit of gradient")
    _add(group, "--steps", _whole, [1000], "one or more horizons", nargs="+")
    _add_theory(bound)
    group = bound.add_argument_group("the noise, for the sharp bounds")
    group.add_argument(
        "--sub-gaussian", action="store_true", help="the noise is not bounded"
    )
    row = "at a gap y, a row's noise is at most A0 + A1 sqrt(y), rms V0 + V1 sqrt(y)"
    _add(
        group, "--variance", float, None, row, nargs=4, metavar=("A0", "A1", "V0", "V1")
    )
    _add(group, "--batch-size", _whole, None, "the rows of a batch (default: 1)")
    text = "a built-in noise, to which Theorem G applies; it needs --dimension"
    _add(group, "--oracle", str, None, text, choices=["gaussian", "signs", "sphere"])
    text = "for Theorem G on other noise, as in oracles.Guarantee; it needs --dimension"
    _add(group, "--variance-proxy", float, None, text)
    _add(group, "--dimension", _whole, None, "the number of parameters")

    device = command("device", "check this GPU or TPU against the CPU, and time it")
    _add(device, "--runs", _whole, 2048, "the runs of the timed job")
    _add(device, "--steps", _whole, 200, "its steps")

    report = command("report", "the table and the page again, from saved results")
    report.add_argument(
        "file", metavar="FILE", help="saved results of any kind, or a checkpoint"
    )
    return parser

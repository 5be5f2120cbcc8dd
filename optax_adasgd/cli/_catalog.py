"""The problems and oracles that the command knows by name, and users' own."""

import argparse
import dataclasses
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adasgd import _extras, oracles, problems
from optax_adasgd.oracles import Oracle
from optax_adasgd.problems import Loop, Problem
from optax_adasgd.results import files

_DEFAULTS = {"sigma0": 1.0, "sigma1": 0.0, "batch_size": 8, "df": 3.0}
_SIGMAS = ("sigma0", "sigma1")


def _standardized(name: str) -> tuple[Any, Any]:
    """One of scikit-learn's data sets, with features of mean 0 and variance 1."""
    _extras.require("examples", f"The {name.replace('_', '-')} data", "sklearn")
    from sklearn import datasets

    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    return (features - features.mean(0)) / features.std(0), targets


def _breast_cancer() -> Problem:
    problem = problems.logistic(*_standardized("breast_cancer"), l2=0.01)
    return dataclasses.replace(problem, name="breast-cancer logistic regression")


def _diabetes() -> Problem:
    features, targets = _standardized("diabetes")
    problem = problems.least_squares(
        features, (targets - targets.mean()) / targets.std()
    )
    return dataclasses.replace(problem, name="diabetes least squares")


def _digits() -> Problem:
    """A network of 64, 16 and 10 units on the 8 x 8 digits. Runs start at random."""
    _extras.require("examples", "The digits data", "sklearn")
    from sklearn import datasets

    def init(key: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        shapes = [(64, 16), (16, 10)]
        draw = jax.nn.initializers.lecun_normal()
        pairs = zip(jax.random.split(key), shapes, strict=True)
        return [(draw(own, shape), jnp.zeros(shape[1])) for own, shape in pairs]

    def loss(layers: Any, batch: Any) -> Any:
        (first, first_bias), (second, second_bias) = layers
        hidden = jax.nn.relu(batch[0] @ first + first_bias[None])
        logits = hidden @ second + second_bias[None]
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    images, labels = datasets.load_digits(return_X_y=True)
    return Problem.from_data(loss, init, (images / 16, labels), name="digits network")


# Each takes the sigma0 and the steps of the job, which only Appendix B depends on.
PROBLEMS: dict[str, Callable[[float, int], Problem]] = {
    "quadratic": lambda *_: problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16)),
    "ill-conditioned": lambda *_: problems.ill_conditioned(),
    "ripple": lambda *_: problems.ripple(np.linspace(-8, 8, 16)),
    "geman-mcclure": lambda *_: problems.geman_mcclure(np.linspace(-2, 2, 16)),
    "lower-bound": problems.lower_bound,
    "breast-cancer": lambda *_: _breast_cancer(),
    "diabetes": lambda *_: _diabetes(),
    "digits": lambda *_: _digits(),
}

# Each with the options that it takes, in order.
ORACLES: dict[str, tuple[Callable[..., Oracle], tuple[str, ...]]] = {
    "exact": (oracles.exact, ()),
    "signs": (oracles.signs, _SIGMAS),
    "sphere": (oracles.sphere, _SIGMAS),
    "gaussian": (oracles.gaussian, _SIGMAS),
    "skewed": (oracles.skewed, _SIGMAS),
    "student-t": (
        lambda s0, s1, df: oracles.student_t(s0, s1, df=df),
        (*_SIGMAS, "df"),
    ),
    "spike": (oracles.spike, ("sigma0", "steps")),
    "minibatch": (oracles.minibatch, ("batch_size",)),
    "epochs": (oracles.epochs, ("batch_size",)),
}


def from_file(flag: str, spec: str, known: Any, kind: Any, noun: str) -> Any:
    """Calls the function that `spec`, file.py:function, names."""
    file, _, name = spec.rpartition(":")
    if not file:
        raise ValueError(
            f"{flag} must be one of {', '.join(known)}, or file.py:function, "
            f"got {spec!r}."
        )
    file = str(files.as_path(flag, file))
    if not Path(file).is_file():
        raise ValueError(f"{flag}: there is no file {file!r}.")
    # The file can import its neighbours, as under `python file.py`, and from the
    # current folder, as under `python -m`.
    sys.path[:0] = str(Path(file).resolve().parent), str(Path.cwd())
    try:
        function = runpy.run_path(file).get(name)
        made = function() if callable(function) else None
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"{flag}: {spec} raised {type(error).__name__}: {error}"
        ) from error
    if not callable(function):
        raise ValueError(f"{flag}: {file!r} has no function {name!r}.")
    if not isinstance(made, kind):
        raise ValueError(
            f"{flag}: {spec} must return {noun}, got {type(made).__name__}."
        )
    return made


def choose(args: argparse.Namespace) -> tuple[Any, Oracle]:
    """The problem or the loop, and the oracle that the options describe."""
    given = {
        name: value for name in _DEFAULTS if (value := getattr(args, name)) is not None
    }
    options = {**_DEFAULTS, **given, "steps": args.steps}
    if args.problem in PROBLEMS:
        problem = PROBLEMS[args.problem](options["sigma0"], args.steps)
    else:
        problem = from_file(
            "--problem", args.problem, PROBLEMS, Problem | Loop, "a Problem or a Loop"
        )

    without_rows = "exact" if isinstance(problem, Loop) else "sphere"
    fitting = "minibatch" if problems.rows_of(problem) else without_rows
    name = args.oracle or ("spike" if args.problem == "lower-bound" else fitting)
    if name in ORACLES:
        make, takes = ORACLES[name]
        oracle = make(*(options[option] for option in takes))
    else:
        oracle = from_file("--oracle", name, ORACLES, Oracle, "an Oracle")
        takes = ()
    for option in given.keys() - takes:
        flag = "--" + option.replace("_", "-")
        raise ValueError(
            f"{flag} means nothing to the oracle {name}. Leave it out, or choose "
            "another with --oracle."
        )
    return problem, oracle

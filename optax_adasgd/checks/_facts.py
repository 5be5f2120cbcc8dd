"""What is known about a job, and so which statements of the paper apply to it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from numpy.typing import ArrayLike

from optax_adasgd import _table, _validate, bounds, oracles, problems
from optax_adasgd._engine import Point, Request
from optax_adasgd._engine.runs import maker, resolve_metrics
from optax_adasgd._jaxpr import jit_now
from optax_adasgd._numerics import is_float
from optax_adasgd.checks.estimates._estimate import Estimate
from optax_adasgd.montecarlo import Points, drive
from optax_adasgd.oracles import NoiseKind, Oracle, check_pair
from optax_adasgd.problems import Problem, trains_apart

_STAND_STILL = optax.set_to_zero()

# Sub-Gaussian noise passes this multiple of its scale with a probability of 1e-43.
_LONGEST_SUB_GAUSSIAN = 10

# Assumptions, as `Facts.lacks` names them.
SMOOTH = ("smoothness", "minimum")
NOISY = (*SMOOTH, "noise")
CONVEX = ("convex", "minimizer")
THEOREM_B = (*NOISY, *CONVEX, "attained")
THEOREM_5 = (*NOISY, "bounded", "curvature")


@dataclasses.dataclass(frozen=True)
class Facts:
    """The constants of a check; None where unknown. Results files store these fields.

    `sources` says for each known constant whether it is proved, supplied or estimated.
    `attained` says whether the minimum is the loss at the minimizer, `minimizer_loss`.
    """

    learning_rate: float
    gamma: float
    delta: float
    confidence: float
    alpha: float | None
    smoothness: float | None
    initial_gap: float | None
    initial_distance: float | None
    convex: bool
    noise: NoiseKind | None
    sigma0: float | None
    sigma1: float | None
    sources: Mapping[str, str]
    trains_apart: bool
    attained: bool | None
    variance: Mapping[str, Any] | None
    variance_proxy: float | None
    minimizer_loss: float | None

    def lacks(self, needs: Sequence[str]) -> str | None:
        """The reason why not all of `needs` are met, or None if they are."""
        if self.trains_apart and needs:
            return "steps minimize train and not the loss, so the theory does not apply"
        given = self.smoothness, self.noise, self.initial_distance
        unmet = {
            "constants": (given == (None, None, None), "no constant is known"),
            "smoothness": (self.smoothness is None, "the smoothness is unknown"),
            "curvature": (self.smoothness == 0, "the smoothness is zero"),
            "minimum": (self.initial_gap is None, "the minimum is unknown"),
            "convex": (not self.convex, "the problem is not declared convex"),
            "minimizer": (self.initial_distance is None, "the minimizer is unknown"),
            "attained": (
                self._may_be_a_lower_bound(),
                "the minimum is not known to be the loss at the minimizer",
            ),
            "noise": (self.noise is None, "the oracle declares no bound on its noise"),
            "bounded": (self.noise == "sub_gaussian", "the noise is not bounded"),
            "sub_gaussian": (
                self.noise == "bounded",
                "the noise is bounded, and this is for unbounded, sub-Gaussian noise",
            ),
            "alpha": (
                self.alpha is None,
                "it is about tuned SGD, which is run only if you pass alpha",
            ),
        }
        reasons = [unmet[need][1] for need in needs if unmet[need][0]]
        return "; ".join(reasons) or None

    def _may_be_a_lower_bound(self) -> bool:
        if self.initial_gap is None or self.initial_distance is None:
            return False  # That is reason enough.
        if self.attained is None:
            return self.sources["initial_gap"] != "proved"
        return not self.attained

    def _pick(self, *names: str) -> dict[str, Any]:
        shared = ("smoothness", "sigma0", "sigma1", "delta")
        return {name: getattr(self, name) for name in shared + names}

    def adaptive_arguments(self) -> dict[str, Any]:
        """The arguments of `bounds.nonconvex`, but for `steps`."""
        return self._pick("initial_gap", "learning_rate", "gamma", "noise")

    def sharp_arguments(self, rounding: float, dimension: int) -> dict[str, Any]:
        """Returns the arguments of `bounds.sharp_theorems`, but for `steps`.

        Args:
            rounding: How far the true initial gap may be above the measured one.
            dimension: The number of parameters.
        """
        arguments = self.adaptive_arguments()
        arguments["initial_gap"] += rounding
        if not self.lacks(THEOREM_B):
            # The measured gap and distance must not contradict each other by rounding.
            squared = 2 * arguments["initial_gap"] / (self.smoothness or math.inf)
            least = math.sqrt(squared)
            arguments["initial_distance"] = max(self.initial_distance or 0.0, least)
        if self.variance_proxy is not None:
            arguments |= {"variance_proxy": self.variance_proxy, "dimension": dimension}
        if self.variance is not None:
            arguments["variance"] = oracles.Variance(**self.variance)
        return arguments

    def may_overflow(self, steps: int, largest: float) -> bool:
        """Whether the constants allow a run sums of squares above `largest`.

        A run that is not finite then refutes nothing.
        """
        if self.lacks(NOISY):
            return False
        arguments = self.adaptive_arguments()
        gap = float(bounds.sharp_nonconvex(steps=steps, **arguments).max_gap)
        gradient = (
            math.sqrt(2 * arguments["smoothness"] * gap) if gap < largest else gap
        )
        longest = arguments["sigma0"] + (1 + arguments["sigma1"]) * gradient
        if self.noise == "sub_gaussian":
            longest *= _LONGEST_SUB_GAUSSIAN
        return bool(max(gap, steps * longest * longest) >= largest)

    def tuned_arguments(self) -> dict[str, Any]:
        """The arguments of `tuned_sgd`, but for `steps`."""
        return self._pick("alpha")

    def tuned_bound(self, steps: ArrayLike) -> bounds.TunedSGDBound:
        """Theorem 5 at these constants."""
        return bounds.tuned_sgd(steps=steps, **self._pick("initial_gap", "alpha"))

    @property
    def estimated(self) -> bool:
        """Whether any constant is only an estimate."""
        return "estimated" in self.sources.values()

    def table(self) -> _table.Table:
        """The settings, and each constant with its origin."""
        chosen = ("learning_rate", "gamma", "delta", "alpha")
        known = ("smoothness", "initial_gap", "initial_distance", "sigma0", "sigma1")
        roles = {"alpha": "of tuned_sgd, which is run beside AdaSGD"}
        rows = [
            (name, f"{value:g}", roles.get(name, ""))
            for name in chosen
            if (value := getattr(self, name)) is not None
        ]
        for name in known:
            value = getattr(self, name)
            origin = self.sources.get(name, "")
            if origin and name.startswith("sigma"):
                origin += f", for {self.noise} noise"
            rows.append(
                (name, "unknown" if value is None else _table.number(value), origin)
            )
        return _table.Table(columns=("", "", ""), rows=rows)


def _loss_at_minimizer(problem: Problem) -> jax.Array:
    """The loss at the declared minimizer, in the precision of the runs."""
    shapes, structure = jax.tree.flatten(problems.shapes_of(problem))

    def loss_at_minimizer() -> jax.Array:
        def cast(leaf: jax.Array, like: jax.Array) -> jax.Array:
            return leaf.astype(like.dtype) if is_float(like) else leaf

        best = jax.tree.leaves(problems.as_jax(problem.minimizer))
        return problem.loss(jax.tree.unflatten(structure, map(cast, best, shapes)))

    loss: jax.Array = jit_now(loss_at_minimizer)()
    return loss


def _is_attained(
    problem: Problem, loss: jax.Array | None, initial_gap: float | None
) -> bool | None:
    """Whether the minimum is the minimizer's `loss`, as far as rounding can tell."""
    if problem.minimum is None or loss is None or initial_gap is None:
        return None
    size = max(abs(problem.minimum), initial_gap)
    rounding = 16 * float(jnp.finfo(loss.dtype).eps) * size
    return abs(float(loss) - problem.minimum) <= rounding


def initial(problem: Problem, request: Request) -> dict[str, float | None]:
    """The largest initial gap and distance of any run; the bounds grow with both."""
    metrics = {"initial_gap": "max_gap", "initial_distance": "max_distance"}
    known = {"initial_gap": problem.minimum, "initial_distance": problem.minimizer}
    asked = {
        name: metric for name, metric in metrics.items() if known[name] is not None
    }
    found: dict[str, float | None] = dict.fromkeys(metrics)
    if asked:
        make_run = maker(problem, oracles.exact(), resolve_metrics(asked, problem))
        runs = request.runs if problems.has_random_start(problem) else 1
        one_step = Request.checked(runs, 1, request.seed, request.first_run, None)
        (job,) = drive(Points.of([Point(make_run, _STAND_STILL)]), one_step)
        starts = job.results()
        for name in asked:
            found[name] = max(0.0, _validate.finite(name, float(starts[name].max())))
    return found


def choices(
    *,
    learning_rate: float,
    gamma: float,
    delta: float,
    confidence: float,
    alpha: float | None,
    constants: Estimate | None,
) -> dict[str, Any]:
    """Checks the arguments of a check, and returns those that are fields of `Facts`."""
    if not isinstance(constants, Estimate | None):
        raise ValueError(
            f"constants must come from estimate_constants, got {constants!r}."
        )
    return {
        "learning_rate": _validate.constant_learning_rate(learning_rate),
        "gamma": _validate.positive("gamma", gamma),
        "delta": _validate.probability("delta", delta),
        "confidence": _validate.probability("confidence", confidence),
        "alpha": None if alpha is None else _validate.positive("alpha", alpha),
    }


def gather(
    problem: Problem,
    oracle: Oracle,
    request: Request,
    chosen: Mapping[str, Any],
    constants: Estimate | None,
) -> Facts:
    """Collects the constants of a check. `chosen` comes from `choices`."""
    guarantee = check_pair(problem, oracle)
    smoothness = problem.smoothness
    smoothness_source = problem.source
    if constants is not None:
        smoothness = constants.smoothness
        smoothness_source = "estimated"
        guarantee = oracles.Guarantee(
            constants.noise, constants.sigma0, constants.sigma1, "estimated"
        )
    start = initial(problem, request)
    best = None if problem.minimizer is None else _loss_at_minimizer(problem)
    sources = {
        name: problem.source for name, value in start.items() if value is not None
    }
    if smoothness is not None:
        sources["smoothness"] = smoothness_source
    if guarantee is not None:
        sources["sigma0"] = sources["sigma1"] = guarantee.source
    variance = guarantee.variance if guarantee else None
    return Facts(
        smoothness=smoothness,
        convex=problem.convex,
        noise=guarantee.noise if guarantee else None,
        sigma0=guarantee.sigma0 if guarantee else None,
        sigma1=guarantee.sigma1 if guarantee else None,
        sources=sources,
        attained=_is_attained(problem, best, start["initial_gap"]),
        minimizer_loss=None if best is None else float(best),
        variance=dataclasses.asdict(variance) if variance else None,
        variance_proxy=guarantee.variance_proxy if guarantee else None,
        trains_apart=trains_apart(problem),
        initial_gap=start["initial_gap"],
        initial_distance=start["initial_distance"],
        **chosen,
    )

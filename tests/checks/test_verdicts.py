"""A check says "holds" only on evidence, and a false premise refutes."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import optax_adasgd as oa

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

REFERENCE = oa.problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16))
NOISE = oa.oracles.gaussian(1.0, 0.5)
CHOSEN = {"learning_rate": 1, "gamma": 1, "steps": 20}


def claim(above, runs, delta):
    results = oa.Results.from_arrays({"x": np.arange(runs) + 0.5})
    return oa.check_claim(results, "x", runs - above, delta=delta)


def test_a_hundred_runs_never_confirm_one_in_a_hundred():
    verdicts = [claim(above, 100, 0.01).verdict for above in range(101)]
    assert verdicts == 4 * ["inconclusive"] + 97 * ["refuted"]


@pytest.mark.parametrize("runs", [2, 10, 100, 367, 368, 1000, 5000])
def test_a_claim_goes_both_ways_or_names_the_runs_that_it_needs(runs):
    assert claim(runs, runs, 0.01).verdict == "refuted"
    report = claim(0, runs, 0.01)
    # No run above has a chance of 0.99^runs, which is below 2.5% from 368 runs on.
    assert report.holds == (report.verdict == "holds") == (runs >= 368)
    assert report.holds or "About 368 runs" in report.summary


@pytest.mark.parametrize("runs", [400, 1000, 5000])
def test_a_claim_that_is_just_false_rarely_holds(runs):
    counts = np.arange(round(0.02 * runs))
    holds = [claim(above, runs, 0.01).holds for above in counts]
    assert 0 < stats.binom.pmf(counts, runs, 0.010001) @ holds <= 0.025


def test_the_runs_that_would_settle_it_do():
    summary = claim(2, 400, 0.01).summary
    runs = int(summary.partition("About ")[2].split()[0].replace(",", ""))
    assert claim(runs // 200, runs, 0.01).holds
    assert not claim(runs // 400 + 1, runs // 2, 0.01).holds


@pytest.mark.parametrize("delta", [1e-17, 1e-300])
def test_a_delta_that_no_job_could_confirm_is_inconclusive(delta):
    text = str(claim(0, 100, delta))
    assert text.startswith("INCONCLUSIVE")
    assert "No job can make enough runs" in " ".join(text.split())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With 100 runs")
def test_bounds_hold_only_with_enough_runs():
    few, many = (
        oa.check_bounds(REFERENCE, NOISE, **CHOSEN, runs=runs, delta=0.01)
        for runs in (100, 1000)
    )
    assert (few.verdict, few.holds) == ("inconclusive", False)
    assert "would settle it" in few.summary
    assert (many.verdict, many.holds) == ("holds", True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("false", "why"),
    [
        ({"minimum": 2.0}, "below the declared minimum"),
        ({"minimum": 2.0, "minimizer": None}, "below the declared minimum"),
        ({"minimizer": np.full(16, 0.9)}, "below the loss at the declared minimizer"),
        ({"smoothness": 0.1}, "too large for the declared smoothness"),
    ],
)
def test_a_false_premise_refutes_and_gives_no_guarantee(false, why, tmp_path):
    problem = dataclasses.replace(REFERENCE, **false)
    report = oa.check_bounds(problem, NOISE, **CHOSEN, runs=1000, delta=0.01)
    assert report.verdict == "refuted"
    assert why in report.summary
    assert "needs no theorem" not in str(report)
    assert "false premise" in oa.report.write(report, tmp_path).read_text("utf-8")


@pytest.mark.slow
def test_a_false_minimum_refutes_the_lemmas_too():
    problem = dataclasses.replace(REFERENCE, minimum=2.0)
    report = oa.check_lemmas(problem, NOISE, **CHOSEN, runs=20, delta=0.1)
    assert report.verdict == "refuted"


@pytest.mark.slow
def test_a_minimum_reached_to_rounding_is_no_false_premise():
    def loss(w):
        return jnp.sum((w - 0.3) ** 2) / 2 + 1000.1

    known = {"smoothness": 1, "minimum": 1000.1, "minimizer": np.full(3, 0.3)}
    problem, noise = oa.Problem(loss, np.ones(3), **known), oa.oracles.signs(0, 0.5)
    assert oa.check_bounds(problem, noise, **CHOSEN, runs=100, delta=0.1).holds


@pytest.mark.slow
def test_a_bound_that_no_path_can_reach_is_marked_beside_the_start():
    options = {**CHOSEN, "steps": 1000, "runs": 400, "delta": 0.01}
    report = oa.check_bounds(REFERENCE, NOISE, **options)
    # A step is at most 1 long, so the gradient's square stays below (4 + 1000)^2.
    paper, sharp = report.checks[0], report.sharp_checks[0]
    assert paper.bound[-1] > 1004**2
    assert paper.worse_than_pathwise[-1]
    assert not sharp.worse_than_pathwise[-1]
    proved = str(report).partition("Proved at")[2].splitlines()
    row = next(line.split() for line in proved if line.startswith("mean_sq_grad_norm"))
    assert float(row[1]) == pytest.approx(np.sum(np.linspace(0.1, 1, 16) ** 2), 1e-2)
    assert row[5].endswith("*")


@pytest.mark.slow
def test_the_non_convex_theorems_apply_to_separable_data():
    problem = oa.problems.logistic([[1.0], [2.0], [-1.0]], [1, 1, 0], l2=0)
    oracle = oa.oracles.minibatch(1)
    report = oa.check_bounds(problem, oracle, **CHOSEN, runs=100, delta=0.1)
    assert report.holds
    assert {check.theorem for check in report.checks} == {1}

"""`rate`, `check_claim` and `accumulated_norm`, on laws that are known exactly."""

import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy import stats

import optax_adasgd as oa
from experiments import coverage_of_claims
from experiments.coverage_of_claims import LAWS, STEPS, walk
from tests.helpers import FALSE_ALARM, QUADRATIC, SIGNS

QUANTILE = LAWS["random walk"][1]


def walks(runs=4000, seed=0):
    return oa.Results.from_arrays({"x": walk(np.random.default_rng(seed), runs)}, STEPS)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.95])
def test_a_rate_and_its_interval_are_those_of_a_plain_bootstrap(q):
    results, generator = walks(600), np.random.default_rng(1)

    def slope(rows):
        quantiles = np.quantile(rows[:, 1:], q, axis=0, method="inverted_cdf")
        return np.polyfit(np.log(STEPS[1:]), np.log(quantiles), 1)[0]

    value, lower, upper = results.rate("x", q, between=(150, 1000), confidence=0.8)
    assert value == pytest.approx(slope(results["x"]))
    again = np.array([slope(generator.choice(results["x"], 600)) for _ in range(2000)])
    # Both have 2,000 resamples, so their shares differ with twice the variance.
    slack = stats.norm.isf(FALSE_ALARM / 2) * (2 * 0.09 / 2000) ** 0.5
    assert np.mean(again < lower) - slack < 0.1 < np.mean(again <= lower) + slack
    assert np.mean(again < upper) - slack < 0.9 < np.mean(again <= upper) + slack


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_rates_cover_and_true_claims_stand(law):
    covered, refuted = coverage_of_claims.trials_of(law, 1000, 150)
    assert covered >= stats.binom.ppf(FALSE_ALARM, 150, 0.95)
    assert refuted <= stats.binom.isf(FALSE_ALARM, 150, 0.025)


def test_a_rate_that_diverged_runs_could_change_has_an_open_interval():
    values = walk(np.random.default_rng(0), 1000)
    values[:9, -1] = np.inf
    value, lower, upper = oa.Results.from_arrays({"x": values}, STEPS).rate("x")
    assert (np.isfinite(value), lower, upper) == (True, -np.inf, np.inf)


def test_a_rate_refuses_what_has_no_slope_and_warns_of_few_runs():
    with pytest.raises(ValueError, match="at least two horizons"):
        walks().rate("x", between=(600, 1000))
    with pytest.raises(ValueError, match=r"after 2 steps the 0\.5 quantile is 0"):
        oa.Results.from_arrays({"x": [[1, 0]]}).rate("x", 0.5)
    with pytest.warns(UserWarning, match="needs at least 368 runs"):
        assert walks(10).rate("x")[1:] == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("bound", "verdict"),
    [
        (1.5 * QUANTILE, "holds"),
        (lambda steps: 10 * steps**-1, "holds"),
        (1, "holds"),
        (lambda steps: 100 * steps**-1.5, "refuted"),
        ([np.inf, np.inf, np.inf, 1e-3], "refuted"),
        (-1, "refuted"),
        (np.inf, "inconclusive"),
    ],
)
def test_a_claim_gets_its_verdict(bound, verdict):
    claim = oa.check_claim(walks(), "x", bound, delta=0.01)
    assert claim.verdict == verdict
    assert str(claim).startswith(verdict.upper())


@pytest.mark.parametrize("bound", [1e-3, np.inf])
def test_a_claim_has_a_page(bound, tmp_path):
    runs = oa.Results.from_arrays({"<b>": walks()["x"]}, STEPS)
    claim = oa.check_claim(runs, "<b>", bound, delta=0.01)
    page = oa.report.write(claim, tmp_path).read_text("utf-8")
    assert f'class="verdict">{claim.verdict.upper()}: ' in page
    assert (page.count("<img"), "<b>" in page) == (1, False)
    np.testing.assert_array_equal(
        oa.Results.load(tmp_path / "results.npz")["<b>"], runs["<b>"]
    )


def test_the_risk_is_divided_among_the_horizons():
    check = oa.check_claim(walks(), "x", QUANTILE, delta=0.01).check
    above = int((walks()["x"][:, 0] > QUANTILE[0]).sum())
    wanted = stats.binomtest(above, 4000).proportion_ci(1 - 0.05 / 4)
    assert check.exceedance.lower[0] == pytest.approx(wanted.low)


def test_a_metric_named_like_a_gap_is_not_forgiven_the_rounding_of_the_minimum():
    problem = oa.Problem(lambda w: 1e6 + w**2, 0.0, minimum=1e6)
    metrics = {"duality_gap": lambda w: 0.5 + w**2}
    job = problem, optax.sgd(0.1), SIGNS
    results = oa.simulate(*job, runs=50, steps=1, metrics=metrics)
    assert oa.check_claim(results, "duality_gap", 0.1, delta=0.1).verdict == "refuted"


def test_one_run_cannot_test_a_claim_and_a_diverged_run_breaks_it():
    assert oa.check_claim(walks(1), "x", 0, delta=0.01).verdict == "inconclusive"
    lost = oa.Results.from_arrays({"x": [np.inf] * 5 + [0] * 5})
    assert oa.check_claim(lost, "x", 1e300, delta=0.01).verdict == "refuted"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bound": [1, 2]}, "bound must be one number, or 4"),
        ({"bound": lambda steps: steps * np.nan}, "not NaN"),
        ({"metric": "y"}, "no metric 'y'"),
        ({"delta": 0}, "delta must"),
        ({"results": {"x": [1]}}, "results must"),
        (
            {"results": oa.Results.from_arrays({"x": [1]}, higher_is_better="x")},
            "higher",
        ),
    ],
)
def test_a_bad_claim_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        oa.check_claim(
            **{"results": walks(9), "metric": "x", "bound": 1, "delta": 0.1} | changes
        )


def test_a_bound_is_drawn_beside_the_quantiles():
    ax = oa.report.plot_quantiles(
        walks(), "x", bound=lambda T: 7 / T, ax=Figure().subplots()
    )
    (line,) = (line for line in ax.lines if line.get_label() == "bound")
    np.testing.assert_allclose(line.get_ydata(), 7 / STEPS)


@pytest.mark.slow
@pytest.mark.usefixtures("_compiling_quickly")
def test_accumulated_norm_is_g_of_any_optimizer_that_holds_the_state():
    optimizer = optax.chain(optax.clip(9.0), oa.adasgd(0.5, 2.0, momentum=0.5))
    job, size = (QUADRATIC, optimizer, SIGNS), {"runs": 3, "steps": 5}
    results = oa.simulate(*job, **size, metrics="accumulated_norm")
    gradients = oa.replay(*job, run=2, steps=5).stochastic_gradient
    wanted = np.sqrt(4 + np.cumsum(np.sum(gradients**2, 1)))[[0, 1, 4]]
    np.testing.assert_allclose(results["accumulated_norm"][2], wanted, 1e-5)
    with pytest.raises(ValueError, match="exactly one AdaSGDState"):
        oa.simulate(
            QUADRATIC, optax.sgd(0.1), SIGNS, **size, metrics="accumulated_norm"
        )

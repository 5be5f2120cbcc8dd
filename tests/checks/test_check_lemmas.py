import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_adasgd as oa
from tests.checks.liars import Liar
from tests.helpers import (
    EIGENVALUES,
    QUADRATIC,
    SIGNS,
    START,
    assert_same_results,
    regression_data,
)
from tests.processes import FIXTURES
from tests.released import RANDOM_START

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

OPTIONS = {"learning_rate": 1.0, "gamma": 1.0, "runs": 32, "steps": 300, "delta": 0.05}
X, Y = regression_data()
EXACT = oa.oracles.exact()


def check(problem=QUADRATIC, oracle=SIGNS, **changes):
    return oa.check_lemmas(problem, oracle, **{**OPTIONS, **changes})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "oracle", "changes", "count"),
    [
        (
            oa.problems.ripple(START * 5),
            oa.oracles.sphere(0.0, 2.0),
            {"gamma": 1e-6},
            14,
        ),
        (oa.problems.geman_mcclure(START), oa.oracles.skewed(1.0, 0.5), {}, 13),
        (oa.problems.logistic(X, Y > 0, l2=0.1), oa.oracles.minibatch(1), {}, 18),
        # Some rows are equalities here, and the iterates shrink until they underflow.
        (
            oa.problems.quadratic([3.0], [0.1]),
            EXACT,
            {"learning_rate": 0.3, "steps": 3000},
            18,
        ),
        # The data are fitted exactly, so in the end all that is left is rounding.
        (
            oa.problems.least_squares(X, X.sum(1)),
            oa.oracles.minibatch(2),
            {"steps": 3000},
            18,
        ),
        (
            oa.problems.lower_bound(1.0, 300),
            oa.oracles.spike(1.0, 300),
            {"gamma": 1e-100},
            18,
        ),
        (QUADRATIC, oa.oracles.student_t(1.0, df=2), {}, 7),
    ],
    ids=[
        "ripple",
        "sub_gaussian",
        "logistic",
        "equalities",
        "interpolation",
        "spike",
        "heavy",
    ],
)
def test_correct_constants_break_nothing(problem, oracle, changes, count):
    report = check(problem, oracle, **changes)
    assert [c.name for c in report.checks if c.violations and c.allowed < 0.1] == []
    assert report.verdict == "holds"
    papers = [
        c for c in report.checks if not c.name.startswith(("sharp", "noise tail"))
    ]
    assert (len(papers), len(report.checks) + len(report.left_out)) == (count, 41)


def assert_sharp_ratios(report, x, g, gap, distance, eta, gamma):
    """The formulas of docs/proofs.md, on the path of the next test."""
    T, h = len(x), EIGENVALUES * x
    known = oa.bounds.Constants(
        1, 1, 0.5, eta, gamma, gap[0], np.array(T), 0.05, "bounded"
    )
    c = oa.bounds.witness(known, convex=True)
    size, length, t = (
        np.linalg.norm(h, axis=1),
        np.linalg.norm(g, axis=1),
        np.arange(1, T + 1),
    )
    G = np.sqrt(gamma**2 + np.cumsum(length**2))
    A, r, s = np.append(gamma, G[:-1]), length / G, np.hypot(1, size / 2)
    hg, H, R = (h * g).sum(1), np.append(0, np.cumsum(r**2)), np.cumsum((h * x).sum(1))
    penalty = r**2 * (np.hypot(G, c.m) - G) ** 2 / np.hypot(G, c.m)
    N, is_small = np.hypot(A, c.m), size < s
    Z = np.sqrt(
        distance**2 + eta**2 * (c.Lambda - H) + 2 * eta * np.append(0, R) / c.Gamma
    )
    pg, ph = (x * g).sum(1) / Z[:-1], (x * h).sum(1) / Z[:-1]
    tau = np.minimum(pg, s) * (1 / np.hypot(A, np.maximum(size - s, 0)) - 1 / c.Gamma)
    M, log_factor = np.minimum(c.rho * A, c.s_bar), np.log(1 - c.rate * tau) / c.rate
    z = c.rate * M * (1 / A - 1 / c.Gamma)
    K_term, J_term = (
        (-z - np.log(1 - z)) * np.minimum(length / M, 1) ** 2,
        M * (1 / A - 1 / G),
    )
    nu, top = (
        np.sqrt(2 * c.L3 / c.V),
        np.hypot(distance[0], eta * c.Lambda**0.5) + eta * c.bracket,
    )
    assert not c.in_case_b
    wanted = {
        "(2)": gap[1:] / (gap[:-1] ** 0.5 + eta * r / 2**0.5) ** 2,
        "(3')": np.cumsum(r) / (t * np.sqrt(1 - (gamma / G) ** (2 / t))),
        "(4)": np.cumsum(hg)
        / (gamma * gap[0] / eta + (gap[0] / eta + eta) * (G - gamma)),
        "I(m)": penalty.sum() / c.penalty,
        "(*)": np.maximum(s / c.sigma, (size + s) / c.m) * is_small,
        "(7)": is_small
        * hg
        * (1 / N - 1 / G)
        / (c.kappa * size**2 / N + penalty / (4 * c.kappa)),
        "E1": np.cumsum(-hg / G - penalty / (4 * c.kappa)) * (1 - c.kappa) / c.u**2,
        "E2": abs(np.cumsum(hg - size**2))
        / (c.epsilon * np.cumsum((size * s / c.s_bar) ** 2) + c.slack),
        "F": gap / c.F,
        "Gamma": G / c.Gamma,
        "S": np.sum(size**2) / c.S_bar,
        "(8)": (Z[1:] + eta * (pg / G - ph / c.Gamma)) / Z[:-1],
        "(9)": (pg * (1 / c.Gamma - 1 / G) - log_factor) / (K_term / c.rate + J_term),
        "W": K_term.sum() / c.W,
        "J": J_term.sum() / c.J,
        "V": np.sum(s**2) / c.V,
        "E3": np.cumsum(log_factor - (pg - ph + nu * s**2 / 2) / c.Gamma)
        / (c.L3 / c.rate + c.L3 / (nu * c.Gamma)),
        "Z": Z[1:] / top,
        "D": distance / min(top, distance[0] + eta * c.ell),
        "gaps": gap[:-1].sum() / (c.Gamma * top**2 / (2 * eta)),
    }
    got = {row.name.removeprefix("sharp "): row for row in report.checks[18:]}
    assert {name: row.tightest for name, row in got.items()} == pytest.approx(
        {name: np.max(ratios) for name, ratios in wanted.items()}, rel=1e-6
    )
    allowed = {name: row.allowed / 0.05 for name, row in got.items() if row.allowed}
    assert allowed == pytest.approx({"E1": 1 / 8, "E2": 1 / 8, "E3": 3 / 4})


@pytest.mark.slow
def test_every_ratio_matches_numpy_on_a_stored_path():
    eta, gamma, s0, s1, T, p, bias = 0.7, 0.4, 1.0, 0.5, 30, 0.05 / 4, -0.3
    oracle = Liar(EXACT, declared=SIGNS, bias=bias)
    report = check(
        oracle=oracle, learning_rate=eta, gamma=gamma, steps=T, runs=1, alpha=1.0
    )

    w, squares = [START], gamma**2
    for _ in range(T):
        g = EIGENVALUES * w[-1] + bias
        squares += g @ g
        w.append(w[-1] - eta * g / squares**0.5)
    w = np.array(w)
    gap, distance = w**2 @ EIGENVALUES / 2, np.linalg.norm(w, axis=1)
    w, grad = w[:-1], EIGENVALUES * w[:-1]
    g, xi_sq, t = grad + bias, 3 * bias**2, np.arange(1, T + 1)
    grad_sq, g_sq, along = (grad**2).sum(1), (g**2).sum(1), (grad * g).sum(1)
    Q, S, s_sq = np.cumsum(g_sq), np.cumsum(grad_sq), s0**2 + s1**2 * grad_sq
    G = np.sqrt(gamma**2 + Q)
    before = np.append(gamma, G[:-1])
    tilde, hat = (eta / np.sqrt(before**2 + grad_sq + more) for more in (s_sq, 0))
    H, V, N = np.cumsum(
        [g_sq / G**2, tilde * grad_sq, eta**2 * xi_sq / before**2], axis=1
    )
    gapmax, dmax = np.maximum.accumulate([gap[:-1], distance[:-1]], axis=1)
    known = {
        "smoothness": 1,
        "sigma0": s0,
        "sigma1": s1,
        "initial_gap": gap[0],
        "steps": T,
        "delta": 0.05,
    }
    c = oa.bounds.convex(
        **known, learning_rate=eta, gamma=gamma, initial_distance=distance[0]
    )
    sigma_sq, v = (
        s0**2 + 2 * s1**2 * c.F,
        np.log2(60 * np.log2(6 * t) * np.log2(4 * T) / p),
    )
    U = gapmax / 4 + 2 * eta * s0 * H + 8 * eta**2 * s1**2 * H**2
    regret = (dmax**2 / eta + eta) * Q**0.5 + gamma * distance[0] ** 2 / (2 * eta)
    spread = (
        8 * np.maximum(dmax, eta) * np.sqrt(v * N + (eta * (s0 / gamma + s1) * v) ** 2)
    )
    wanted = {
        "descent": (np.diff(gap) + eta / G * along) / (eta**2 / G**2 * g_sq / 2),
        "Lemma 1": np.cumsum(along)
        / (gamma * gap[0] / eta + (2 * gapmax / eta + eta) * Q**0.5),
        "Lemma 4a": np.cumsum(g_sq / G) / (2 * Q**0.5),
        "Lemma 4b": H / np.log1p(Q / gamma**2),
        "Lemma 6": H / c.C1,
        "Lemma 7": np.cumsum(abs(tilde - eta / G) * np.sqrt(grad_sq * g_sq))
        / (V / 2 + U),
        "Lemma 8": grad_sq / (2 * gap[:-1]),
        "Lemma 11": abs(tilde - eta / G) / (2 * tilde * s_sq**0.5 / G),
        "Lemma 12": np.cumsum((g * w).sum(1)) / regret,
        "convexity": gap[:-1] / (grad * w).sum(1),
        "noise model": np.sqrt(xi_sq / s_sq),
        "Lemma 2a": gap / c.F,
        "Lemma 2b": np.cumsum(-tilde * bias * grad.sum(1))
        / (V / 2 + 1.5 * eta * sigma_sq**0.5 * np.log2(T / p)),
        "Lemma 3": -bias * grad.sum() / (S[-1] / 4 - 3 * sigma_sq * np.log2(p)),
        "Lemma 10": gap[0] / oa.bounds.tuned_sgd(**known, alpha=1.0).F,
        "Lemma 13": distance / c.D,
        "Lemma 15": np.cumsum(-hat * bias * w.sum(1)) / spread,
        "Lemma 16": N / (eta**2 * c.C),
    }
    got = {row.name: row.tightest for row in report.checks[:18]}
    assert got == pytest.approx(
        {name: np.max(x) for name, x in wanted.items()}, rel=1e-7
    )
    for name in ("Lemma 1", "Lemma 8", "Lemma 11", "Lemma 12"):
        assert report[name].step == 1 + np.argmax(wanted[name])
    assert_sharp_ratios(report, w, g, gap, distance, eta, gamma)
    allowed = {
        row.name[6:]: row.allowed / p for row in report.checks[:18] if row.allowed
    }
    assert allowed == pytest.approx(
        {"2a": 1, "2b": 1, "3": 2, "10": 2, "13": 3, "15": 1, "16": 2}
    )


@pytest.mark.slow
def test_the_tightest_run_replays_and_the_report_survives_a_file(tmp_path):
    report = check(first_run=100)
    row = report["Lemma 7"]
    again = check(first_run=row.run, runs=1)["Lemma 7"]
    assert (again.run, again.step, again.tightest) == (
        row.run,
        row.step,
        pytest.approx(row.tightest),
    )
    report.results.save(tmp_path / "x.npz")
    assert oa.LemmasReport(oa.Results.load(tmp_path / "x.npz")).checks == report.checks


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "oracle", "name"),
    [
        (dataclasses.replace(QUADRATIC, smoothness=0.99), SIGNS, "Lemma 8"),
        (dataclasses.replace(QUADRATIC, minimum=0.05), EXACT, "Lemma 8"),
        (
            dataclasses.replace(oa.problems.geman_mcclure(START), convex=True),
            EXACT,
            "convexity",
        ),
        (
            QUADRATIC,
            Liar(SIGNS, declared=oa.oracles.signs(1 - 1e-8, 0.5)),
            "noise model",
        ),
        (
            QUADRATIC,
            Liar(oa.oracles.gaussian(10), declared=oa.oracles.gaussian(1)),
            "Lemma 9",
        ),
        # This bias stays within the declared bound, so only a martingale can show it.
        (QUADRATIC, Liar(EXACT, declared=oa.oracles.signs(1.0), bias=0.5), "Lemma 3"),
        (QUADRATIC, Liar(EXACT, declared=oa.oracles.signs(1.0), bias=0.5), "sharp E2"),
        (
            oa.problems.quadratic(np.ones(16), np.ones(16)),
            Liar(oa.oracles.gaussian(8), declared=oa.oracles.gaussian(1)),
            "noise tail",
        ),
        (
            oa.problems.quadratic([1.0], [1.0]),
            Liar(oa.oracles.gaussian(1.5), declared=oa.oracles.gaussian(1)),
            "noise tail",
        ),
        (
            QUADRATIC,
            Liar(oa.oracles.skewed(1.5), declared=oa.oracles.skewed(1)),
            "noise tail",
        ),
    ],
    ids=[
        "smoothness",
        "minimum",
        "convexity",
        "sigma",
        "tail",
        "bias",
        "sharp bias",
        "8",
        "1.5",
        "skewed",
    ],
)
def test_says_no(problem, oracle, name):
    report = check(problem, oracle)
    assert not report.holds
    assert not report[name].holds
    assert report[name].tightest > 1
    assert name in str(report).split("REFUTED:")[1]
    assert f"{name} states: " in str(report)


@pytest.mark.slow
def test_a_random_start_extends_and_replays_with_its_own_constants(tmp_path):
    options = {"steps": 20, "checkpoint": tmp_path / "job.npz"}
    first = check(RANDOM_START, runs=16, **options)
    report = check(RANDOM_START, runs=2000, **options)
    assert report.verdict == "holds"
    again = check(RANDOM_START, steps=20, first_run=1234, runs=16)
    assert_same_results(first.results, report.results, 0, slice(16))
    for name in (name for name in again.results if name.endswith("ratio")):
        wanted = report.results[name][1234:1250]
        np.testing.assert_allclose(
            again.results[name], wanted, 1e-6, 1e-9, err_msg=name
        )


@pytest.mark.slow
def test_with_no_constants_the_verdict_is_inconclusive():
    report = check(oa.Problem(jnp.square, 1.0), oa.oracles.student_t(1.0, df=3))
    assert [row.name for row in report.checks] == ["Lemma 4a", "Lemma 4b"]
    assert (report.holds, report.verdict) == (False, "inconclusive")
    assert str(report).startswith("INCONCLUSIVE")


@pytest.mark.parametrize("x64", [False, True])
def test_runs_in_float64_and_leaves_the_setting(x64):
    problem = oa.Problem(jnp.square, np.float32(1), smoothness=2)
    with jax.enable_x64(x64):
        report = check(problem, steps=5)
        assert jax.config.jax_enable_x64 == x64
    assert report.results.settings["dtype"] == "float64"
    assert 1 - 1e-9 < report["descent"].tightest <= 1


@pytest.mark.slow
def test_a_loss_over_numpy_arrays_serves_in_both_precisions():
    scale, matrix = np.array([0.1, 0.3]), np.diag([0.1, 0.3])

    @jax.jit
    def loss(w):
        return (jnp.sum(scale * w * w) + w @ jnp.matmul(matrix, w)) / 4

    # Lemma 8 is an equality here, which 0.3 rounded to float32 would break.
    problem = oa.Problem(loss, [0, 1], smoothness=0.3, minimum=0)
    before = oa.simulate(problem, oa.adasgd(0.5), EXACT, runs=1, steps=1)["final_loss"]
    assert 1 - 1e-9 < check(problem, EXACT, steps=5)["Lemma 8"].tightest <= 1
    assert jax.grad(lambda w: jnp.sum(scale * w))(jnp.ones(2)).dtype == np.float32
    after = oa.simulate(problem, oa.adasgd(0.5), EXACT, runs=1, steps=1)["final_loss"]
    assert before == after


def test_a_gamma_beyond_float64_is_refused():
    with pytest.raises(ValueError, match="gamma must be at least 1e-100"):
        check(gamma=1e-200)


def test_a_loss_stuck_in_float32_is_refused():
    with pytest.raises(ValueError, match="loss must compute in float64"):
        check(oa.Problem(lambda w: jnp.square(w).astype(jnp.float32), 1.0))
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("kind", "make", "count"),
    [("bounds", oa.BoundsReport, 6), ("lemmas", oa.LemmasReport, 18)],
)
def test_a_report_of_release_0_1_opens(kind, make, count):
    report = make(oa.Results.load(FIXTURES / f"report_v1_{kind}.npz"))
    assert (report.holds, len(report.checks)) == (True, count)

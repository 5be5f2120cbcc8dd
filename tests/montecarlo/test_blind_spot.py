"""A rare tail must never be the more reassuring for being wrong."""

import runpy
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import optax_adasgd as oa
from optax_adasgd._engine import _sizing
from optax_adasgd.cli import main
from optax_adasgd.results import Climb
from tests.helpers import FALSE_ALARM
from tests.processes import FIXTURES, ROOT

LAWS = runpy.run_path(str(ROOT / "experiments" / "exact_laws.py"))
NORMAL = LAWS["FLAT"], LAWS["SUM"], oa.oracles.gaussian(2**0.5), LAWS["position"]
SURELY = 1 - FALSE_ALARM

pytestmark = pytest.mark.filterwarnings("ignore:.*no upper end is claimed")


def tail_of(failure, **options):
    return oa.rare_tail(*failure.job, steps=failure.steps, delta=1e-6, **options)


@pytest.mark.slow
def test_dying_relus_are_seen_and_nothing_false_is_said_of_them():
    failure = LAWS["dying_relus"]()
    tail = tail_of(failure)
    assert tail.blind_spot <= 1e-5
    assert tail.quantile(1e-6).upper >= failure.truth
    with warnings.catch_warnings(action="error"):
        _, lower, upper = tail.exceedance(4.0)
    assert lower < 5e-6 < upper


@pytest.mark.slow
def test_a_failure_in_the_blind_spot_is_not_ruled_out():
    tail = tail_of(LAWS["bad_start"](1e-7), plain_runs=10_000)
    assert tail.blind_spot == 3.7 / 16_384
    with pytest.warns(UserWarning, match=r"known only to be rarer than 0\.00023"):
        assert tuple(tail.exceedance(50.0))[1:] == (0, tail.blind_spot)


@pytest.mark.slow
def test_one_bad_row_in_a_million_is_seen():
    tail = tail_of(LAWS["one_bad_row"](1e-5))
    assert tail.quantile(1e-6).upper > 380


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_failure_on_the_side_that_the_climb_leaves_is_seen(sign):
    (*job, metric), steps, truth = LAWS["bad_start"](1.4e-5)
    lower_tail = oa.higher_is_better(lambda w: -metric(w))
    tail = oa.rare_tail(
        *job, metric if sign > 0 else lower_tail, steps=steps, delta=1e-6
    )
    _, lower, upper = tail.quantile(1e-6, SURELY)
    assert lower <= sign * truth <= upper
    assert sign * tail.quantile(1e-6).value > 100


@pytest.mark.slow
@pytest.mark.parametrize(("name", "axis"), [("one epoch", -1), ("two epochs", 0)])
def test_epochs_reach_one_in_a_million(name, axis, monkeypatch):
    law, choose = LAWS["EPOCH_LAWS"][name], _sizing.choose
    monkeypatch.setattr(
        _sizing, "choose", lambda *a: choose(*a)._replace(axis=axis, runs=192)
    )
    tail = tail_of(law)
    assert tail.reached == 1e-6
    for delta in (0.5, 1e-3, 1e-6):
        assert law.covers(tail.quantile(delta, SURELY), delta)
        assert abs(law.error(tail.quantile(delta).value, delta)) < np.log10(2)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [10, 10_000])
def test_an_epoch_repeats_no_row_whether_its_shuffle_is_stored_or_not(rows):
    def loss(w, batch):
        return -jnp.sum(w[batch % 10] * (batch < 10))

    problem = oa.Problem.from_data(loss, np.zeros(10), np.arange(rows))
    job = problem, LAWS["SUM"], oa.oracles.epochs(3), jnp.max
    tail = oa.rare_tail(*job, steps=3, delta=0.01, plain_runs=20_000)
    _, lower, upper = tail.exceedance(0.5, SURELY)
    assert lower <= stats.hypergeom(rows, 10, 9).sf(0) <= upper
    with pytest.warns(UserWarning, match="known only"):
        assert tail.exceedance(1.5).value == 0


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("tail") / "tail.npz"
    oa.rare_tail(*NORMAL, steps=1, delta=1e-9, population_size=128).save(path)
    return path


def test_where_the_plain_runs_allow_an_exact_interval_it_stands(stored):
    tail, plain = oa.Tail.load(stored), np.load(stored)["plain"]
    assert len(plain) == tail.settings["plain_runs"] == 16 * 128 * 64
    assert stats.kstest(plain, "norm").pvalue > FALSE_ALARM
    for delta in (0.5, 0.01, 1e-4, tail.blind_spot):
        wanted = stats.quantile_test(plain, p=1 - delta).confidence_interval()
        value, *ends = tail.quantile(delta)
        assert ends == list(wanted)
        assert ends[0] <= value <= ends[1]
    wanted = stats.binomtest(np.sum(plain > 3.5), len(plain)).proportion_ci()
    np.testing.assert_allclose(tail.exceedance(3.5)[1:], wanted, rtol=1e-6)
    ends = np.array([tail.quantile(d)[1:] for d in np.geomspace(0.5, 1e-9, 60)])
    assert (np.diff(ends, axis=0) >= 0).all()


def test_a_plain_run_that_the_climb_has_lost_opens_the_upper_end(stored):
    tail = oa.Tail.load(stored)
    with np.load(stored) as file:
        climbs = [
            Climb(file[f"values_{n}"], file[f"weights_{n}"], False) for n in range(16)
        ]
        lost = oa.Tail(climbs, tail.settings, [*file["plain"], 40.0])
    assert (tail.reached, lost.reached) == (1e-9, lost.blind_spot)
    with pytest.warns(UserWarning, match="An ordinary run gave 40, .* far too rare"):
        assert lost.quantile(1e-9).upper == np.inf
    assert lost.exceedance(39.0).upper > 1 / tail.settings["plain_runs"]


@pytest.mark.parametrize("is_old", [False, True])
def test_every_account_states_the_blind_spot(is_old, stored, tmp_path, capsys):
    path = FIXTURES / "tail_v1.npz" if is_old else stored
    tail = oa.Tail.load(path)
    runs = 8 * tail.settings["population_size"] if is_old else 16 * 128 * 64
    assert tail.blind_spot == 3.7 / runs
    main(["report", str(path), "--json"])
    legend = oa.report.plot_tail(tail, ax=Figure().subplots()).get_legend()
    name, chance = legend.get_texts()[-1].get_text().split(", ")
    assert (name, float(chance)) == ("blind spot", pytest.approx(3.7 / runs, 0.05))
    for text in (
        str(tail),
        oa.report.write(tail, tmp_path).read_text("utf-8"),
        capsys.readouterr().out,
    ):
        assert f"rarer than {3.7 / runs:.2g}" in " ".join(text.split())
    assert str(oa.Tail.load(tmp_path / "results.npz")) == str(tail)

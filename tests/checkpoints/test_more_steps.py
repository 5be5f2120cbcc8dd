"""A job keeps its models, and goes on from them to the bits of an unbroken job."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import optax_adasgd as oa
from optax_adasgd._engine import _devices, _executable, _job, _sizing
from optax_adasgd.results import files
from tests import plain
from tests.checkpoints import jobs
from tests.checkpoints.test_under_way import Steps
from tests.helpers import (
    ADASGD,
    QUADRATIC,
    SIGNS,
    as_an_accelerator,
    assert_same_results,
    regression_data,
)

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

SQUARES = oa.problems.least_squares(*regression_data())
KINDS = {
    "problem": {
        "problem": SQUARES,
        "oracle": oa.oracles.epochs(6),
        "metrics": ["averaged_gap", "max_gap", oa.steps_to("final_loss", 0.7)],
    },
    "loop": {"problem": jobs.nnx_loop(), "oracle": oa.oracles.epochs(5)},
}


@pytest.fixture
def steps(monkeypatch):
    monkeypatch.setattr(_devices, "cores", lambda: 2)
    return Steps(monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "job.npz"


def simulate(kind="problem", **options):
    options = {"optimizer": optax.adam(0.05), "runs": 6, **KINDS[kind], **options}
    return oa.simulate(**options)


def several(verb, kind, **options):
    options = {"runs": 3, **KINDS[kind], **options}
    if verb == "simulate":
        return [simulate(kind, **options)]
    if verb == "sweep":
        grid = {"learning_rate": [0.01, 0.03, 0.05]}
        return list(oa.sweep(make_optimizer=optax.adam, grid=grid, **options))
    both = oa.compare(optimizers={"a": ADASGD, "b": optax.adam(0.01)}, **options)
    return [both[name] for name in both]


def assert_same_models(got, wanted):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
            a, b = jax.random.key_data(a), jax.random.key_data(b)
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("verb", ["simulate", "sweep", "compare"])
def test_more_steps_repeat_none_and_end_with_the_same_bits(verb, kind, steps, path):
    wanted, total = steps.of(several, verb=verb, kind=kind, steps=70, keep_models=True)
    job = {"verb": verb, "kind": kind, "keep_models": True, "checkpoint": path}
    taken = 0
    # The default horizons have 20, but not 33 or 40.
    for length in (20, 33, 40, 70):
        found, more = steps.of(several, **job, steps=length)
        taken += more
    again, none = steps.of(several, **job, steps=70)
    assert (taken, none) == (total, 0)
    for got, reopened, unbroken in zip(found, again, wanted, strict=True):
        for each in (got, reopened):
            assert_same_results(each, unbroken, rtol=0)
            assert_same_models(each.models, unbroken.models)


def test_the_file_keeps_its_earlier_horizons_and_says_what_a_log_covers(steps, path):
    job = {"kind": "loop", "keep_models": True, "checkpoint": path}
    first = simulate(**job, steps=8, record_at=[4])
    second = simulate(**job, steps=16, record_at=[4])
    assert second.steps.tolist() == [4, 16]
    assert second.to_frame()["first_step"].unique().tolist() == [1, 5]
    stored = oa.Results.load(path)
    np.testing.assert_array_equal(stored["loss"][:, :2], first["loss"])
    windows = stored.to_frame()[["first_step", "step"]].drop_duplicates()
    assert windows.to_numpy().tolist() == [[1, 4], [5, 8], [5, 16]]
    # A script that makes both calls can be run again.
    again, taken = steps.of(simulate, **job, steps=8, record_at=[4])
    assert taken == 0
    assert_same_results(again, first, rtol=0)
    assert_same_models(again.models, first.models)
    assert oa.Results.load(path).steps.tolist() == [4, 8, 16]
    for record_at, message in [
        ([4, 6], r"no horizon 6, only \[4, 8, 16\]"),
        ([16], "over steps 5 to 16, and this call needs one from step 1"),
        ([4, 8], "over steps 5 to 16, and this call needs one from step 9"),
        ([4, 8, 16], "over steps 5 to 16, and this call needs one from step 9"),
    ]:
        with pytest.raises(ValueError, match=message):
            simulate(**job, steps=32, record_at=record_at)


def count(**options):
    """A loop that counts its steps, and whose loss is infinite only after step 13."""
    loop = oa.Loop(
        lambda key, optimizer: jnp.zeros(()),
        lambda taken, optimizer, batch, key: taken + 1,
        loss=lambda taken, batch: jnp.where(taken == 13, jnp.inf, taken),
    )
    return oa.simulate(loop, None, oa.oracles.exact(), runs=1, **options)


@pytest.mark.parametrize("keep_models", [True, False])
def test_a_divergence_counts_only_at_the_horizons_of_the_call(keep_models, path):
    assert count(steps=13, record_at=5, keep_models=True, checkpoint=path).diverged
    job = {"steps": 27, "keep_models": keep_models, "checkpoint": path}
    for _ in range(2):  # It trains, and then it reads the files.
        recovered = count(**job, record_at=[5, 20])
        assert recovered["final_loss"].tolist() == [[5, 20, 27]]
        assert not recovered.diverged
        assert "diverged_by" not in recovered.settings
    for seen in (count(**job, record_at=[5, 13, 20]), oa.Results.load(path)):
        assert seen["final_loss"].tolist() == [[5, np.inf, np.inf, np.inf]]
        assert seen.settings["diverged_by"] == {"final_loss": 0}


def test_without_states_a_divergence_cannot_be_placed_among_fewer_horizons(path):
    count(steps=27, record_at=[13], checkpoint=path)
    with pytest.raises(ValueError, match=r"diverged.*record_at=\[13, 27\]"):
        count(steps=27, record_at=[27], checkpoint=path)


def test_a_run_that_diverged_at_the_old_end_stays_so(path):
    job = {"optimizer": optax.sgd(1e4), "metrics": "final_loss", "keep_models": True}
    whole = simulate(**job, steps=12, record_at=range(1, 13))
    end = int(np.isinf(whole["final_loss"][0]).argmax()) + 1
    simulate(**job, steps=end, record_at=range(1, end), checkpoint=path)
    found = simulate(**job, steps=12, record_at=range(1, 13), checkpoint=path)
    assert_same_results(found, whole, rtol=0)
    assert found.settings["diverged_by"] == whole.settings["diverged_by"]


@pytest.mark.cpu_only
@pytest.mark.parametrize("kind", KINDS)
def test_more_steps_and_more_runs_in_one_call_with_stops(
    kind, steps, path, monkeypatch
):
    choose = _sizing.choose
    monkeypatch.setattr(_sizing, "choose", lambda *a: choose(*a)._replace(runs=2))
    job = {"kind": kind, "keep_models": True}
    old = simulate(**job, runs=5, steps=30, checkpoint=path)
    wanted = simulate(**job, runs=7, steps=60)
    job |= {"runs": 7, "steps": 60, "checkpoint": path}
    taken = steps.interrupt(simulate, 20, **job)
    assert_same_results(oa.Results.load(path), old, rtol=0)
    taken += steps.interrupt(simulate, 50, **job)
    found, rest = steps.of(simulate, **job)
    assert taken + rest == 3 * 30 + 60  # Three tiles go on, and one is new.
    assert_same_results(found, wanted, rtol=0)
    assert_same_models(found.models, wanted.models)
    stored = oa.Results.load(path)
    assert (stored.runs, stored.steps[-3:].tolist()) == (7, [30, 50, 60])


@pytest.mark.parametrize("kind", ["under_way", "results"])
def test_a_kill_at_either_write_loses_neither_results_nor_states(kind, steps, path):
    job = {"keep_models": True, "checkpoint": path}
    old = simulate(**job, steps=20)
    write = files.write_archive

    def dying(*args):
        if args[1] == kind:
            raise SystemExit
        write(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "write_archive", dying)
        with pytest.raises(SystemExit):
            simulate(**job, steps=40)
    assert_same_results(oa.Results.load(path), old, rtol=0)
    found, taken = steps.of(simulate, **job, steps=40)
    wanted, total = steps.of(simulate, steps=40)
    assert taken == (0 if kind == "results" else total // 2)
    assert_same_results(found, wanted, rtol=0)
    assert oa.Results.load(path).steps[-1] == 40


def test_after_an_upgrade_the_runs_start_again(steps, path, monkeypatch):
    job = {"keep_models": True, "checkpoint": path}
    simulate(**job, steps=20)
    monkeypatch.setattr(_job, "__version__", "99")
    with pytest.warns(UserWarning, match="kept runs start again.*has 99"):
        found, taken = steps.of(simulate, **job, steps=40)
    wanted, total = steps.of(simulate, steps=40)
    assert taken == total
    assert_same_results(found, wanted, rtol=0)


def test_a_few_runs_after_an_upgrade_leave_the_kept_models(steps, path, monkeypatch):
    job = {"steps": 20, "keep_models": True, "checkpoint": path}
    old = simulate(**job)
    with monkeypatch.context() as patch:
        patch.setattr(_job, "__version__", "99")
        with pytest.warns(UserWarning, match="kept runs start again"):
            simulate(**job, runs=2)
    again, taken = steps.of(simulate, **job)
    assert taken == 0
    assert_same_models(again.models, old.models)


def test_further_runs_keep_their_states_too(steps, path):
    simulate(steps=20, runs=3, keep_models=True, checkpoint=path)
    simulate(steps=20, checkpoint=path)
    found, taken = steps.of(simulate, steps=20, keep_models=True, checkpoint=path)
    assert (len(found.models), taken) == (6, 0)


def test_a_finished_script_needs_no_writable_disk(path, monkeypatch):
    job = {"keep_models": True, "checkpoint": path}
    before = [simulate(**job, steps=steps) for steps in (20, 40)]
    monkeypatch.delattr(files, "check_writable")
    monkeypatch.delattr(files, "write_archive")
    for steps, old in zip((20, 40), before, strict=True):
        assert_same_models(simulate(**job, steps=steps).models, old.models)


def test_more_steps_refuse_states_that_would_not_fit(path, monkeypatch):
    job = oa.problems.quadratic(np.ones(10**4), np.ones(10**4)), optax.sgd(0.1), SIGNS
    options = {"metrics": "final_loss", "checkpoint": path}
    oa.simulate(*job, runs=2, steps=1, keep_models=True, **options)
    monkeypatch.setattr(_devices, "memory", lambda: 1e9)
    with pytest.raises(ValueError, match="20,000 models would take"):
        oa.simulate(*job, runs=20_000, steps=2, **options)


def test_models_that_a_checkpoint_did_not_keep_are_trained_again(path):
    simulate(steps=20, checkpoint=path)
    with pytest.warns(UserWarning, match="has kept no models"):
        found = simulate(steps=20, checkpoint=path, keep_models=True)
    assert_same_models(found.models, simulate(steps=20, keep_models=True).models)
    assert simulate(steps=40, checkpoint=path).steps[-1] == 40


def test_what_cannot_go_on_is_refused_and_left_whole(path):
    def job(steps, **options):
        optimizer = optax.adam(
            optax.cosine_decay_schedule(0.1, options.pop("decay", 9))
        )
        return simulate(optimizer=optimizer, steps=steps, checkpoint=path, **options)

    results = job(10)
    with pytest.raises(ValueError, match=r"no models\. Pass keep_models=True"):
        results.models  # noqa: B018
    with pytest.raises(ValueError, match=r"its steps is 10, not 20.*keep_models=True"):
        job(20, keep_models=True)
    path.unlink()
    job(10, keep_models=True)
    before = {each: each.read_bytes() for each in path.parent.iterdir()}
    with pytest.raises(ValueError, match="as a schedule does"):
        job(20, keep_models=True, decay=19)
    with pytest.raises(ValueError, match="runs must be at least 6"):
        job(20, keep_models=True, runs=2)
    with pytest.raises(ValueError, match="keep_models must be True or False"):
        job(20, keep_models="yes")
    assert {each: each.read_bytes() for each in path.parent.iterdir()} == before


def test_models_that_would_not_fit_are_refused_before_any_run(monkeypatch):
    monkeypatch.delattr(_executable.Executable, "_call")
    monkeypatch.setattr(_devices, "memory", lambda: 1e9)
    problem = oa.problems.quadratic(np.ones(10**4), np.ones(10**4))
    job = problem, optax.sgd, SIGNS, {"learning_rate": [0.1, 0.2]}
    size = {"steps": 1, "keep_models": True}
    with pytest.raises(ValueError, match=r"20,000 models would take 0\.8 GB"):
        oa.sweep(*job, runs=10**4, metrics="final_loss", **size)
    with pytest.raises(ValueError, match=r"20,000 models would take 0\.8 GB"):
        oa.tune(*job, "final_loss", runs=2 * 10**4, **size)


def test_each_point_s_model_is_its_own_and_holds_its_own_optimizer():
    def init(key, optimizer):
        params = {"w": jax.random.normal(key)}
        return TrainState.create(apply_fn=None, params=params, tx=optimizer)

    def step(state, optimizer, batch, key):
        return state.apply_gradients(grads=state.params)

    loop = oa.Loop(init, step, loss=lambda state, _: state.params["w"] ** 2)
    rates = [0.1, 0.2, 0.3, 0.4]
    job = loop, optax.sgd, oa.oracles.exact(), {"learning_rate": rates}
    swept = oa.sweep(*job, runs=3, steps=4, keep_models=True)
    for rate, results in zip(rates, swept, strict=True):
        *_, fourth, fifth = plain.of_loop(loop, optax.sgd(rate), run=2, steps=5)
        state = jax.tree.map(lambda leaf: leaf[2], results.models)
        np.testing.assert_allclose(state.params["w"], fourth.params["w"], 1e-5)
        by_hand = step(state, None, None, None)
        np.testing.assert_allclose(by_hand.params["w"], fifth.params["w"], 1e-5)


@pytest.mark.cpu_only
def test_an_accelerator_goes_on_too(path):
    job = QUADRATIC, ADASGD, SIGNS
    with as_an_accelerator():
        oa.simulate(*job, runs=5, steps=40, keep_models=True, checkpoint=path)
        found = oa.simulate(*job, runs=9, steps=110, checkpoint=path)
    assert_same_results(found, oa.simulate(*job, runs=9, steps=110))

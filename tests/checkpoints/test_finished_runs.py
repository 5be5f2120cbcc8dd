import dataclasses
import io
import signal
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd._engine import _devices, _job, _run_all, _trace
from optax_adasgd._engine.runs import _stream
from optax_adasgd.results import files
from tests.helpers import ADASGD, QUADRATIC, SIGNS, START, assert_same_results
from tests.processes import start_python
from tests.released_0_2 import chaotic_network

JOB = {
    "problem": QUADRATIC,
    "optimizer": ADASGD,
    "oracle": SIGNS,
    "runs": 50,
    "steps": 30,
}
# Far more runs than any machine finishes before the test stops it.
SCRIPT = """
import signal, sys
from tests.helpers import *
signal.signal(signal.SIGINT, signal.default_int_handler)
steps = int(sys.argv[2])
oa.simulate(
    QUADRATIC, ADASGD, SIGNS, runs=10**8, steps=steps, record_at=steps,
    metrics="final_loss", checkpoint=sys.argv[1], progress=lambda _: print(flush=True),
)
"""


@pytest.fixture(autouse=True)
def _two_tiles_at_a_time(monkeypatch):
    """With a tile for each of many cores, a small job would finish all at once."""
    monkeypatch.setattr(_devices, "cores", lambda: 2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "job.npz"


@pytest.mark.slow
def test_a_killed_job_resumes_to_the_numbers_of_an_unbroken_one(path):
    with start_python("-c", SCRIPT, path, 2000) as process:
        try:
            while not path.exists():
                assert process.stdout.readline(), process.stderr.read()
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    kept = oa.Results.load(path).runs
    job = {
        **JOB,
        "runs": kept + 3000,
        "steps": 2000,
        "record_at": 2000,
        "metrics": "final_loss",
    }
    shares = []
    resumed = oa.simulate(**job, checkpoint=path, progress=shares.append)
    assert shares[0] >= kept / resumed.runs > 0
    assert_same_results(resumed, oa.simulate(**job), rtol=0)
    assert_same_results(oa.Results.load(path), resumed, rtol=0)


@pytest.mark.slow
def test_ctrl_c_stops_a_run_in_the_middle(path):
    # One tile of these runs would take hours, so to end at all is to have been stopped.
    with start_python("-c", SCRIPT, path, 10**9) as process:
        try:
            assert all(process.stdout.readline() for _ in range(5)), (
                process.stderr.read()
            )
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_an_interrupt_saves_every_finished_run(path):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    job = {**JOB, "runs": 100_000}
    with pytest.raises(KeyboardInterrupt):
        oa.simulate(**job, checkpoint=path, progress=interrupt)
    assert 30_000 < oa.Results.load(path).runs < 100_000
    assert_same_results(oa.simulate(**job, checkpoint=path), oa.simulate(**job), rtol=0)


@pytest.mark.slow
def test_finished_runs_are_saved_while_later_ones_are_still_going(path, monkeypatch):
    work, seen = _run_all._Tiles.advance, []

    def stalling(self, worker, positions, state):
        first_run = positions[0]
        for _ in range(600 if first_run >= 2048 else 0):
            if path.exists() and oa.Results.load(path).runs >= 2048:
                seen.append(first_run)
                break
            time.sleep(0.05)
        return work(self, worker, positions, state)

    monkeypatch.setattr(_run_all._Tiles, "advance", stalling)
    oa.simulate(**{**JOB, "runs": 4096}, checkpoint=path)
    assert 2048 in seen


@pytest.mark.slow
def test_more_runs_extend_and_fewer_leave_the_file(path):
    first = oa.simulate(**JOB, checkpoint=path)
    more = oa.simulate(**{**JOB, "runs": 4096}, checkpoint=path)
    assert_same_results(first, more, rtol=0, runs=slice(50))
    assert_same_results(more, oa.simulate(**{**JOB, "runs": 4096}))
    before = path.read_bytes()
    assert_same_results(oa.simulate(**JOB, checkpoint=path), first, rtol=0)
    assert path.read_bytes() == before


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"problem": oa.problems.quadratic([0.2, 1.0, 0.501], START)},
            "has changed",
        ),
        ({"problem": oa.problems.ripple(START)}, "its problem is"),
        ({"optimizer": oa.adasgd(1.001, 1.0)}, "has changed"),
        ({"oracle": oa.oracles.signs(1.0)}, "its oracle is"),
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"first_run": 1}, "its first_run"),
        ({"steps": 31}, "its steps"),
        ({"metrics": "max_gap"}, "its metrics"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_untouched(path, changes, message):
    oa.simulate(**JOB, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"job.npz.*another job.*{message}"):
        oa.simulate(**{**JOB, **changes}, checkpoint=path)
    assert path.read_bytes() == before


def test_a_checkpoint_gives_some_of_its_horizons_and_no_other(path):
    whole = oa.simulate(**JOB, checkpoint=path)
    before = path.read_bytes()
    last = oa.simulate(**{**JOB, "record_at": 30}, checkpoint=path)
    np.testing.assert_array_equal(last["final_loss"], whole["final_loss"][:, -1:])
    with pytest.raises(ValueError, match=r"has no horizon 7, only \[.*30\]"):
        oa.simulate(**{**JOB, "record_at": 7}, checkpoint=path)
    assert path.read_bytes() == before


@pytest.fixture
def upgrade(monkeypatch):
    """A function after which digests can no longer be compared with earlier ones."""
    return lambda: monkeypatch.setattr(_job, "__version__", "99")


@pytest.mark.slow
def test_another_random_stream_is_refused(path, monkeypatch, upgrade):
    oa.simulate(**JOB, checkpoint=path)
    with monkeypatch.context() as patch:
        patch.setattr(_trace, "STREAM", "other/2")
        with pytest.raises(ValueError, match="its stream"):
            oa.simulate(**JOB, checkpoint=path)
    key = _stream.step_key
    monkeypatch.setattr(_stream, "step_key", lambda w, run, t: key(w + 1, run, t))
    upgrade()
    with pytest.raises(ValueError, match="come out differently"):
        oa.simulate(**JOB, checkpoint=path)


@pytest.mark.slow
def test_a_global_that_changed_does_not_mix_two_jobs(path):
    settings = {"scale": 1.0}
    problem = oa.Problem(lambda w: settings["scale"] * w**2, 1.0)
    job = {**JOB, "problem": problem, "checkpoint": path}
    oa.simulate(**{**job, "runs": 100})
    settings["scale"] *= 100
    with pytest.raises(ValueError, match="another job"):
        oa.simulate(**{**job, "runs": 3000})


def heavy_tailed(limit=None, **options):
    clip = optax.identity() if limit is None else optax.clip(limit)
    return oa.simulate(
        oa.problems.quadratic([1.0], [1.0]),
        optax.chain(clip, optax.sgd(0.1)),
        oa.oracles.student_t(1, df=2.5),
        steps=20,
        metrics="max_distance",
        record_at=20,
        **options,
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("upgraded", [False, True])
def test_a_change_that_only_rare_runs_meet_is_refused(path, seed, upgraded, upgrade):
    for runs in (2, 20_000):
        heavy_tailed(runs=runs, seed=seed, checkpoint=path)
    if upgraded:
        upgrade()
    with pytest.raises(ValueError, match="another job"):
        heavy_tailed(10.0, runs=20_001, seed=seed, checkpoint=path)
    assert heavy_tailed(runs=20_001, seed=seed, checkpoint=path).runs == 20_001


@pytest.mark.slow
def test_without_a_digest_the_extreme_runs_are_made_again(path, upgrade):
    options = {"runs": 19_000, "first_run": 2000}
    stored = heavy_tailed(**options, checkpoint=path)["max_distance"]
    clipped = heavy_tailed(80.0, **options)["max_distance"]
    changed = np.flatnonzero(~np.isclose(stored, clipped))
    assert changed.min() > 1024
    upgrade()
    with pytest.raises(ValueError, match="come out differently"):
        heavy_tailed(80.0, **options, checkpoint=path)


@pytest.mark.slow
def test_a_callback_is_tested_since_no_digest_sees_into_it(path):
    factor = [1.0]

    def scaled(w):
        return jax.pure_callback(
            lambda x: x * np.float32(factor[0]), w[0], w[0], vmap_method="expand_dims"
        )

    job = {**JOB, "metrics": scaled, "checkpoint": path}
    oa.simulate(**job)
    assert oa.simulate(**{**job, "runs": 51}).runs == 51
    factor[0] = 2.0
    with pytest.raises(ValueError, match="come out differently"):
        oa.simulate(**job)


@pytest.mark.slow
def test_a_finished_job_with_its_digest_makes_no_run(path, monkeypatch):
    def job():
        init = lambda key: jax.random.normal(jax.random.fold_in(key, 3), (3,))  # noqa: E731
        return {**JOB, "problem": dataclasses.replace(QUADRATIC, init=init)}

    first = oa.simulate(**job(), checkpoint=path)
    monkeypatch.delattr(_run_all._Tiles, "__init__")
    assert_same_results(oa.simulate(**job(), checkpoint=path), first, rtol=0)


def test_a_file_of_something_else_is_not_overwritten(path):
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a results file"):
        oa.simulate(**JOB, checkpoint=path)
    assert path.read_text() == "my thesis"


def rough(learning_rate=30.0, **options):
    def loss(w):
        return jnp.sum(jnp.cos(9 * w)) + jnp.sum(w**2) / 100

    job = oa.Problem(loss, np.linspace(1, 2, 64)), oa.adasgd(learning_rate), SIGNS
    return [oa.simulate(*job, steps=50, metrics="final_loss", **options)]


@pytest.fixture
def rounded_otherwise(path):
    """Stores a job as another release might have: with an error in its last digit."""

    def store(job, runs):
        rate = job.__defaults__[0]
        (stored,) = job(rate * (1 + 2**-23), runs=runs, checkpoint=path)
        content = files.parse(io.BytesIO(path.read_bytes()), path)
        content.settings["versions"]["source"] = "earlier"
        files.write(path, content)
        assert not np.allclose(
            job(runs=runs)[0]["final_loss"], stored["final_loss"], 1e-3
        )
        return stored

    return store


@pytest.mark.mostly_slow
@pytest.mark.parametrize("job", [rough, chaotic_network])
def test_a_chaotic_job_that_rounded_otherwise_needs_trust(job, path, rounded_otherwise):
    stored, before = rounded_otherwise(job, 30), path.read_bytes()
    advice = rf"made with .* jax {jax.__version__}.*trust_checkpoint=True"
    with pytest.raises(ValueError, match=advice):
        job(runs=40, checkpoint=path)
    assert path.read_bytes() == before
    (extended,) = job(runs=40, checkpoint=path, trust_checkpoint=True)
    assert_same_results(stored, extended, 0, slice(30))
    assert job(runs=41, checkpoint=path)[0].runs == 41


@pytest.mark.parametrize("changes", [{"seed": 1}, {"optimizer": optax.sgd(0.1)}])
def test_trust_does_not_cover_a_change_that_is_certain(changes, path):
    oa.simulate(**JOB, checkpoint=path)
    with pytest.raises(ValueError, match="belongs to another job"):
        oa.simulate(**JOB | changes, checkpoint=path, trust_checkpoint=True)


CHECK = {"learning_rate": 1.0, "gamma": 1.0, "delta": 0.5, "runs": 8, "steps": 3}
SIZE = {"runs": 8, "steps": 3}
GRID = {"learning_rate": [0.1]}
VERBS = {
    "compare": lambda p, **x: oa.compare(
        p, {"a": ADASGD, "b": optax.sgd(1)}, SIGNS, **SIZE, **x
    ),
    "sweep": lambda p, **x: oa.sweep(p, optax.sgd, SIGNS, GRID, **SIZE, **x),
    "tune": lambda p, **x: oa.tune(p, optax.sgd, SIGNS, GRID, "max_gap", **SIZE, **x),
    "check_bounds": lambda p, **x: oa.check_bounds(p, SIGNS, **CHECK, **x),
    "check_lemmas": lambda p, **x: oa.check_lemmas(p, SIGNS, **CHECK, **x),
    "rare_tail": lambda p, **x: oa.rare_tail(
        p, ADASGD, SIGNS, "final_loss", steps=3, delta=0.1, plain_runs=8192, **x
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_every_function_with_a_checkpoint_can_be_told_to_trust_it(verb, path, upgrade):
    verb(QUADRATIC, checkpoint=path)
    upgrade()
    other = oa.problems.quadratic([0.2, 1.0, 0.51], START)
    with pytest.raises(ValueError, match="trust_checkpoint=True"):
        verb(other, checkpoint=path)
    verb(other, checkpoint=path, trust_checkpoint=True)


def test_a_url_is_refused_and_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    for url in ("gs://bucket/study", Path("s3://bucket/study")):
        with pytest.raises(ValueError, match="must be a local path"):
            VERBS["sweep"](QUADRATIC, checkpoint=url)
    VERBS["sweep"](QUADRATIC, checkpoint="~/study")
    assert oa.Results.load("~/study/point-0.npz").runs == 8
    assert [each.name for each in tmp_path.iterdir()] == ["home"]

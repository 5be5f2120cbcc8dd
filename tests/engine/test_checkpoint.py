import signal
import time

import numpy as np
import pytest

import optax_adasgd as oa
from optax_adasgd.engine.host import _runner, _tiling
from optax_adasgd.engine.traced import _trajectory
from tests.helpers import (
    ADASGD,
    QUADRATIC,
    SIGNS,
    START,
    assert_same_results,
    start_python,
)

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
    monkeypatch.setattr(_tiling, "threads", lambda devices: 2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "job.npz"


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


def test_an_interrupt_saves_every_finished_run(path):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    job = {**JOB, "runs": 100_000}
    with pytest.raises(KeyboardInterrupt):
        oa.simulate(**job, checkpoint=path, progress=interrupt)
    assert 30_000 < oa.Results.load(path).runs < 100_000
    assert_same_results(oa.simulate(**job, checkpoint=path), oa.simulate(**job), rtol=0)


def test_finished_runs_are_saved_while_later_ones_are_still_going(path, monkeypatch):
    work, seen = _runner.Runner._work, []

    def stalling(self, first_run, store):
        for _ in range(600 if first_run >= 2048 else 0):
            if path.exists() and oa.Results.load(path).runs >= 2048:
                seen.append(first_run)
                break
            time.sleep(0.05)
        work(self, first_run, store)

    monkeypatch.setattr(_runner.Runner, "_work", stalling)
    oa.simulate(**{**JOB, "runs": 4096}, checkpoint=path)
    assert 2048 in seen


def test_more_runs_extend_and_fewer_leave_the_file(path):
    first = oa.simulate(**JOB, checkpoint=path)
    more = oa.simulate(**{**JOB, "runs": 4096}, checkpoint=path)
    assert_same_results(first, more, rtol=0, runs=slice(50))
    assert_same_results(more, oa.simulate(**{**JOB, "runs": 4096}))
    before = path.read_bytes()
    assert_same_results(oa.simulate(**JOB, checkpoint=path), first, rtol=0)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"problem": oa.problems.quadratic([0.2, 1.0, 0.501], START)},
            "come out differently",
        ),
        ({"problem": oa.problems.ripple(START)}, "its problem is"),
        ({"optimizer": oa.adasgd(1.001, 1.0)}, "come out differently"),
        ({"oracle": oa.oracles.signs(1.0)}, "its oracle is"),
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"first_run": 1}, "its first_run"),
        ({"steps": 31}, "its steps"),
        ({"record_at": 30}, "its record_at"),
        ({"metrics": "max_gap"}, "its metrics"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_untouched(path, changes, message):
    oa.simulate(**JOB, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"job.npz.*another job.*{message}"):
        oa.simulate(**{**JOB, **changes}, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "value"),
    [("STREAM", "other/2"), ("seed_words", lambda _: np.uint32([1, 2]))],
)
def test_another_random_stream_is_refused(path, monkeypatch, name, value):
    oa.simulate(**JOB, checkpoint=path)
    monkeypatch.setattr(_trajectory, name, value)
    with pytest.raises(ValueError, match="stream"):
        oa.simulate(**JOB, checkpoint=path)


def test_a_file_of_something_else_is_not_overwritten(path):
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a results file"):
        oa.simulate(**JOB, checkpoint=path)
    assert path.read_text() == "my thesis"

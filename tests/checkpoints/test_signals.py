"""Real signals, to real processes."""

import contextlib
import signal
import socket
import threading

import pytest

import optax_adasgd as oa
from tests.helpers import ADASGD, QUADRATIC, SIGNS
from tests.processes import finish, start_python

SCRIPT = "-m", "tests.checkpoints.jobs"
NUMBERS = signal.SIGINT, signal.SIGTERM


def handlers():
    return [signal.getsignal(number) for number in NUMBERS]


def handlers_during(**options):
    seen = []
    job = QUADRATIC, ADASGD, SIGNS
    oa.simulate(
        *job, runs=2, steps=2, progress=lambda _: seen.append(handlers()), **options
    )
    return seen[0]


@pytest.fixture
def defaults():
    before, wanted = handlers(), [signal.default_int_handler, signal.SIG_DFL]
    list(map(signal.signal, NUMBERS, wanted))
    yield wanted
    list(map(signal.signal, NUMBERS, before))


@pytest.mark.slow
def test_handlers_change_only_with_a_checkpoint_on_the_main_thread(defaults, tmp_path):
    assert handlers_during() == defaults
    assert set(handlers_during(checkpoint=tmp_path / "a")).isdisjoint(defaults)
    assert handlers() == defaults
    seen = []
    thread = threading.Thread(
        target=lambda: seen.extend(handlers_during(checkpoint=tmp_path / "b"))
    )
    thread.start()
    thread.join()
    assert seen == defaults


@pytest.mark.parametrize("own", [lambda *_: None, signal.SIG_IGN])
def test_the_program_s_own_handlers_stay(own, defaults, tmp_path):
    list(map(signal.signal, NUMBERS, [own, own]))
    assert handlers_during(checkpoint=tmp_path / "a") == handlers() == [own, own]


def shares(process):
    """Yields the shares done that a job prints."""
    return (float(line.split()[1]) for line in process.stdout if line[:6] == "share ")


@contextlib.contextmanager
def started(verb, steps, checkpoint, count=1, devices=1):
    """Yields the processes of one job. Only the first sees the real checkpoint."""
    more = [[checkpoint]]
    if count > 1:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        unseen = checkpoint and checkpoint.parent / "no such folder" / "job"
        more = [[checkpoint, address, 0], [unseen, address, 1]]
    job = *SCRIPT, verb, "quadratic", steps
    with contextlib.ExitStack() as stack:
        processes = [
            stack.enter_context(start_python(*job, *each, devices=devices))
            for each in more
        ]
        for process in processes:
            stack.callback(process.kill)
        yield processes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "steps", "count", "devices"),
    [
        ("simulate", 400, 1, 2),
        ("sweep", 400, 2, 1),
        ("rare_tail", 40, 2, 1),
    ],
)
@pytest.mark.cpu_only
def test_a_job_outlives_each_signal(verb, steps, count, devices, tmp_path, monkeypatch):
    job = verb, steps, tmp_path / "job", count, devices
    monkeypatch.setenv("SECONDS_PER_STEP", "0")
    with started(verb, steps, "", count, devices) as processes:
        wanted = {finish(process).split()[-1] for process in processes}
    monkeypatch.setenv("SECONDS_PER_STEP", "0.02")
    reached = 0.0
    for number, goal in (
        (signal.SIGTERM, 0.15),
        (signal.SIGINT, 0.3),
        (signal.SIGKILL, 0.6),
    ):
        if number == signal.SIGKILL:
            monkeypatch.setenv("SECONDS_BETWEEN_PAUSES", "0.2")
        with started(*job) as processes:
            seen = shares(processes[0])
            assert max(next(seen), next(seen)) >= reached
            reached = next(share for share in seen if share > goal)
            # A scheduler signals all processes, and a person at a terminal only one.
            for process in processes[-1:] if number == signal.SIGINT else processes:
                process.send_signal(number)
            for process in processes:
                process.communicate(timeout=60)
                assert process.returncode in (-number, 128 + number)
        assert list(tmp_path.rglob("*.under-way"))
    with started(*job) as processes:
        seen = shares(processes[0])
        assert max(next(seen), next(seen)) > 0.3
        assert {finish(process).split()[-1] for process in processes} == wanted
    assert not list(tmp_path.rglob("*under-way*")) + list(tmp_path.rglob("*.lock"))


@pytest.mark.slow
@pytest.mark.cpu_only
def test_the_loss_of_one_process_is_one_clear_error_in_the_other(tmp_path):
    with started("simulate", 10**9, tmp_path / "job", count=2) as (first, second):
        next(shares(first))
        second.kill()
        error = first.communicate(timeout=90)[1]
    assert (
        "has lost contact with another one" in error.partition("OtherProcessError")[2]
    )

"""Runs that are under way are saved, and go on to the bits of an unbroken job."""

import contextlib
import itertools
import json
import shutil
import signal
import warnings
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd._engine import _devices, _executable, _job, _workers
from tests.checkpoints import jobs
from tests.helpers import ADASGD, QUADRATIC, SIGNS, assert_same_results
from tests.montecarlo.test_shared_draws import sweep as sweep_that_shares_batches

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

JOB = {"problem": QUADRATIC, "optimizer": ADASGD, "oracle": SIGNS}
JOB |= {"runs": 6, "steps": 60}


class Steps:
    """Counts the steps that tiles take, one to a call, and interrupts after so many."""

    def __init__(self, monkeypatch):
        self.count, self.limit, self._threads = 0, None, None
        advance, run = _executable.Executable.advance, _workers.Workers.run

        def counted(executable, inputs, run_ids, carry, done, stop):
            for t in range(done, stop):
                ((_, carry),) = advance(executable, inputs, run_ids, carry, t, t + 1)
                self.count += 1
                if self.limit is not None and self.count >= self.limit:
                    assert self._threads._stopping.wait(60)
                yield t + 1, carry

        def noted(threads, *args):
            self._threads = threads
            return run(threads, *args)

        monkeypatch.setattr(_executable.Executable, "advance", counted)
        monkeypatch.setattr(_workers.Workers, "run", noted)
        monkeypatch.setattr(_workers, "CALL_SECONDS", 0.005)

    def of(self, job, **options):
        """Returns what a job returns, and how many steps it has taken."""
        self.count, self.limit = 0, None
        return job(**options), self.count

    def interrupt(self, job, after, error=KeyboardInterrupt, **options):
        """Interrupts a job after so many steps, and returns how many it took."""

        def progress(share):
            if self.count >= after:
                raise error

        self.count, self.limit = 0, after
        with pytest.raises(error):
            job(**options, progress=progress)
        self.limit = None
        return self.count


@pytest.fixture
def steps(monkeypatch):
    monkeypatch.setattr(_devices, "cores", lambda: 2)
    return Steps(monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "job.npz"


def simulate(**changes):
    return oa.simulate(**{**JOB, **changes})


def side_files(folder):
    return sorted(folder.rglob("*under-way*"))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("model", jobs.MODELS)
@pytest.mark.parametrize("verb", jobs.VERBS)
def test_interrupts_cost_no_step_and_change_no_bit(verb, model, steps, tmp_path):
    def job(**options):
        return jobs.run(verb, model, 7 if verb == "rare_tail" else 300, **options)

    wanted, total = steps.of(job)
    where = {"checkpoint": tmp_path / "job"}
    before = sum(steps.interrupt(job, total // k, **where) for k in (9, 3, 4))
    assert side_files(tmp_path)
    found, after = steps.of(job, **where)
    assert (found, before + after) == (wanted, total)
    assert not side_files(tmp_path)
    assert steps.of(job, **where) == (wanted, 0)


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["simulate", "sweep", "rare_tail"])
def test_a_job_that_pauses_all_the_time_ends_with_the_same_bits(
    verb, steps, path, monkeypatch
):
    def job(**options):
        return jobs.run(verb, "quadratic", 7 if verb == "rare_tail" else 300, **options)

    wanted, seen = steps.of(job), []
    monkeypatch.setattr(_workers, "_SECONDS_BETWEEN_PAUSES", 0)
    monkeypatch.setattr(_workers, "_WORK_PER_PAUSE", 0)
    watch = {"progress": lambda share: seen.extend(side_files(path.parent))}
    assert steps.of(job, checkpoint=path, **watch) == wanted
    assert seen


def test_a_short_job_writes_no_side_file_and_leaves_no_lock(path):
    seen = set()
    simulate(checkpoint=path, progress=lambda _: seen.update(side_files(path.parent)))
    assert (seen, list(path.parent.iterdir())) == (set(), [path])


@pytest.mark.cpu_only
def test_runs_that_diverged_before_the_interrupt_stay_so(steps, path):
    job = {"optimizer": optax.sgd(1e3), "record_at": [5, 30, 60]}
    wanted = simulate(**job)
    steps.interrupt(simulate, 90, checkpoint=path, **job)
    found = simulate(checkpoint=path, **job)
    assert_same_results(found, wanted, rtol=0)
    assert found.settings["diverged_by"] == wanted.settings["diverged_by"]


def test_a_state_of_any_dtypes_survives_the_file(steps, path):
    def init(key, optimizer):
        flags, keys = jnp.zeros((2, 0, 3), bool), jax.random.split(key)
        return flags, keys, jnp.ones(3, "float8_e4m3fn"), jnp.ones((), "complex64"), 0

    def step(state, optimizer, batch, key):
        flags, keys, small, z, count = state
        z = z * 1j + jax.random.normal(keys[0]) + small.astype(float).sum()
        return ~flags, jax.random.split(keys[1]), -small, z, count + 1

    def size(state):
        return abs(state[3]) + state[4]

    job = {"problem": oa.Loop(init, step), "oracle": oa.oracles.exact()}
    job |= {"optimizer": None, "metrics": size}
    wanted, total = steps.of(simulate, **job)
    before = steps.interrupt(simulate, 30, checkpoint=path, **job)
    found, after = steps.of(simulate, checkpoint=path, **job)
    assert_same_results(found, wanted, rtol=0)
    assert before + after == total


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["many runs", "points that share their batches"])
@pytest.mark.cpu_only
def test_a_job_of_many_tiles_goes_on_between_finished_ones(
    kind, steps, tmp_path, monkeypatch
):
    def sweep(**options):
        if kind != "many runs":
            return sweep_that_shares_batches(**options)
        size = {"runs": 2500, "steps": 40, "record_at": [7, 40]}
        grid = {"learning_rate": [0.3, 1.0]}
        return oa.sweep(QUADRATIC, oa.adasgd, SIGNS, grid, **size, **options)

    wanted, total = steps.of(sweep)
    # On a busy machine, a second thread could take all steps before the first tile's.
    with monkeypatch.context() as patch:
        patch.setattr(_devices.Target, "device_per_thread", lambda x, *_: x.devices[:1])
        before = steps.interrupt(sweep, total // 2 + 9, checkpoint=tmp_path)
    assert list(tmp_path.glob("point-*.npz"))
    before += steps.interrupt(sweep, total // 5 + 9, checkpoint=tmp_path)
    found, after = steps.of(sweep, checkpoint=tmp_path)
    assert before + after == total
    for pair in zip(found, wanted, strict=True):
        assert_same_results(*pair, rtol=0)


@pytest.mark.slow
def test_a_kill_between_two_files_of_one_tile_loses_no_other_tile(steps, tmp_path):
    def sweep(**options):
        grid = {"learning_rate": np.geomspace(0.1, 1, 12)}
        size = {"runs": 3, "steps": 100, "metrics": "final_loss"}
        return oa.sweep(QUADRATIC, oa.adasgd, SIGNS, grid, **size, **options)

    wanted, total = steps.of(sweep, checkpoint=tmp_path / "whole")
    before = steps.interrupt(sweep, total // 2, checkpoint=tmp_path / "cut")
    assert not list((tmp_path / "cut").glob("point-*.npz"))
    shutil.copy(tmp_path / "whole" / "point-0.npz", tmp_path / "cut")
    found, after = steps.of(sweep, checkpoint=tmp_path / "cut")
    assert before + after == total
    for pair in zip(found, wanted, strict=True):
        assert_same_results(*pair, rtol=0)


@pytest.mark.slow
def test_a_damaged_side_file_never_gives_a_wrong_number(steps, path):
    wanted = simulate()
    steps.interrupt(simulate, 60, checkpoint=path)
    (side,) = side_files(path.parent)
    whole, generator = side.read_bytes(), np.random.default_rng(0)
    with zipfile.ZipFile(side) as archive:
        last = archive.infolist()[-1]
    in_the_carry = whole.index(b"\n", last.header_offset + 100) + 4
    damaged = [b"", b"my notes", whole[: len(whole) // 2], whole[:-1]]
    for place in (in_the_carry, *generator.integers(len(whole), size=4)):
        damaged.append(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
    for number, content in enumerate(damaged):
        path.unlink(missing_ok=True)
        side.write_bytes(content)
        # A byte that nothing reads, such as one of a time stamp, may go unseen.
        with warnings_of() as seen:
            assert_same_results(simulate(checkpoint=path), wanted, rtol=0)
        assert number > 4 or "start again" in str(seen[0].message)
        assert list(path.parent.iterdir()) == [path]


@contextlib.contextmanager
def warnings_of():
    with warnings.catch_warnings(record=True, action="always") as seen:
        yield seen


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "changes",
    [{"optimizer": oa.adasgd(1.001, 1.0)}, {"seed": 1}, {"record_at": [7, 60]}],
    ids=["optimizer", "seed", "horizons"],
)
def test_another_job_s_side_file_is_neither_used_nor_harmed(changes, steps, path):
    steps.interrupt(simulate, 60, checkpoint=path)
    (ours,) = side_files(path.parent)
    content = ours.read_bytes()
    steps.interrupt(simulate, 60, checkpoint=path, **changes)
    assert ours.read_bytes() == content
    (theirs,) = set(side_files(path.parent)) - {ours}
    theirs.replace(ours)
    with pytest.warns(UserWarning, match="start again.*another job's"):
        assert_same_results(simulate(checkpoint=path), simulate(), rtol=0)


def test_a_look_at_fewer_runs_keeps_the_side_file(steps, path):
    wanted, total = steps.of(simulate, runs=34)
    before = steps.interrupt(simulate, int(0.7 * total), checkpoint=path, runs=34)
    simulate(runs=2, checkpoint=path)
    found, after = steps.of(simulate, runs=34, checkpoint=path)
    assert before + after == total
    assert_same_results(found, wanted)
    assert not side_files(path.parent)


def test_another_grid_keeps_the_side_file_and_more_runs_delete_it(steps, tmp_path):
    def sweep(rates, runs=6, **options):
        job = QUADRATIC, optax.sgd, SIGNS, {"learning_rate": rates}
        return oa.sweep(*job, runs=runs, steps=60, checkpoint=tmp_path, **options)

    steps.interrupt(sweep, 60, rates=[0.1])
    sweep([0.2])
    assert side_files(tmp_path)
    sweep([0.2, 0.1], runs=7)
    assert not side_files(tmp_path)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("verb", ["simulate", "rare_tail"])
@pytest.mark.parametrize("error", [ValueError, SystemExit])
def test_any_error_of_the_caller_s_saves_the_steps(error, verb, steps, path):
    def job(**options):
        return jobs.run(verb, "quadratic", 7 if verb == "rare_tail" else 60, **options)

    wanted, total = steps.of(job)
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:  # As in a program that restarts its job after one.
        before = steps.interrupt(job, total // 2, error, checkpoint=path)
    found, after = steps.of(job, checkpoint=path)
    assert (found, before + after) == (wanted, total)


@pytest.mark.parametrize("failing", [0, 1])
def test_a_tile_that_fails_leaves_the_last_pause_s_file(
    failing, steps, path, monkeypatch
):
    calls = itertools.count()

    def fail_once(*args):
        if next(calls) == failing:
            raise OSError
        # The other tile is still under way when a pause comes.
        assert steps._threads._stopping.wait(60)
        return from_runs(*args)

    steps.interrupt(simulate, 60, checkpoint=path)
    (side,) = side_files(path.parent)
    content, from_runs = side.read_bytes(), _executable.Executable.from_runs
    monkeypatch.setattr(_executable.Executable, "from_runs", fail_once)
    monkeypatch.setattr(_workers, "_SECONDS_BETWEEN_PAUSES", 0.2)
    with pytest.raises(OSError):  # noqa: PT011
        simulate(checkpoint=path)
    assert side.read_bytes() == content


def test_a_ctrl_c_within_a_finalizer_stops_the_job():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def metric(w):
        if not dropped:
            dropped.append(bool(Interrupted()))
        return w[0]

    dropped = []
    # A process that a shell has put in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulate(metrics=metric)
    finally:
        signal.signal(signal.SIGINT, before)


def test_long_names_that_begin_alike_keep_their_own_side_files(steps, tmp_path):
    first, second = (tmp_path / f"{'x' * 240}{end}.npz" for end in "ab")
    steps.interrupt(simulate, 60, checkpoint=first)
    simulate(checkpoint=second)
    assert len(side_files(tmp_path)) == 1


@pytest.mark.parametrize("change", ["version", "cores"])
@pytest.mark.cpu_only
def test_runs_start_again_after_an_upgrade_or_on_other_cores(
    change, steps, path, monkeypatch
):
    steps.interrupt(simulate, 60, checkpoint=path)
    if change == "version":
        monkeypatch.setattr(_job, "__version__", "99")
    else:
        monkeypatch.setattr(_devices, "cores", lambda: 1)
    with pytest.warns(UserWarning, match=r"start again.*(has 99|other cores)"):
        found, taken = steps.of(simulate, checkpoint=path)
    wanted, total = steps.of(simulate)
    assert_same_results(found, wanted, rtol=0)
    assert taken == total


@pytest.mark.slow
def test_a_callback_that_returns_a_value_keeps_runs_from_being_resumed(steps, path):
    def printing(w):
        jax.debug.callback(lambda: None)
        return w[0]

    def calling(w):
        return jax.pure_callback(np.abs, w[0], w[0], vmap_method="expand_dims")

    with pytest.warns(UserWarning, match=r"only finished runs.*pure_callback"):
        steps.interrupt(simulate, 60, checkpoint=path, metrics=calling)
    assert not side_files(path.parent)
    with pytest.raises(ValueError, match="cannot take a checkpoint"):
        oa.rare_tail(
            QUADRATIC, ADASGD, SIGNS, calling, steps=2, delta=0.1, checkpoint=path
        )
    steps.interrupt(simulate, 60, checkpoint=path, metrics=printing)
    assert side_files(path.parent)


@pytest.mark.slow
def test_a_tail_s_checkpoint_is_its_file_and_refuses_another_job(path):
    def tail(optimizer=ADASGD, **changes):
        options = {"steps": 3, "delta": 0.1, "plain_runs": 8192, **changes}
        return oa.rare_tail(QUADRATIC, optimizer, SIGNS, "final_loss", **options)

    first = tail(checkpoint=path)
    assert str(oa.Tail.load(path)) == str(first) == str(tail())
    content = path.read_bytes()
    for changes in ({"optimizer": optax.sgd(0.1)}, {"seed": 1}, {"moves": 3}):
        with pytest.raises(ValueError, match="belongs to another job"):
            tail(checkpoint=path, **changes)
    with pytest.raises(ValueError, match=r"Tail\.load"):
        simulate(checkpoint=path)
    assert path.read_bytes() == content


def test_a_side_file_holds_no_pickle_and_says_what_it_is(steps, path):
    steps.interrupt(simulate, 60, checkpoint=path)
    (side,) = side_files(path.parent)
    with np.load(side, allow_pickle=False) as archive:
        arrays = dict(archive)
    assert json.loads(arrays["header"].item())["format"] == "optax_adasgd.under_way"
    with pytest.raises(ValueError, match="It is a side file"):
        oa.Results.load(side)

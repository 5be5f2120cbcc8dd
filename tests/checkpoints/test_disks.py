"""Two jobs on one checkpoint, and disks that are full, read-only or without locks."""

import errno
import json
import os
import pathlib

import filelock
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd.results import files
from tests.helpers import ADASGD, QUADRATIC, SIGNS, assert_same_results

pytestmark = pytest.mark.usefixtures("_compiling_quickly")

SIZE = {"runs": 6, "steps": 5}
RATES = {"learning_rate": [0.01, 0.3, 30]}
VERBS = {
    "simulate": lambda **x: oa.simulate(QUADRATIC, ADASGD, SIGNS, **{**SIZE, **x}),
    "sweep": lambda **x: oa.sweep(QUADRATIC, optax.sgd, SIGNS, RATES, **SIZE, **x),
    "tune": lambda **x: oa.tune(
        QUADRATIC, optax.sgd, SIGNS, RATES, "final_loss", **SIZE, **x
    ),
    "compare": lambda **x: oa.compare(
        QUADRATIC, {"a": ADASGD, "b": optax.sgd(0.1)}, SIGNS, **SIZE, **x
    ),
    "rare_tail": lambda **x: oa.rare_tail(
        QUADRATIC, ADASGD, SIGNS, "final_loss", steps=3, delta=0.1, plain_runs=1, **x
    ),
}
each_verb = pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)


def failing(number):
    def fail(*args, **options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.mostly_slow
@each_verb
def test_a_second_job_on_one_checkpoint_is_refused(verb, tmp_path):
    path, tries = tmp_path / "job", []

    def second(share):
        if not tries:
            with pytest.raises(ValueError, match="in use by another job") as refusal:
                verb(checkpoint=path)
            tries.append(refusal)

    first = verb(checkpoint=path, progress=second)
    assert tries
    assert str(verb(checkpoint=path)) == str(first)
    assert not list(tmp_path.rglob("*.lock"))


def test_a_link_to_a_checkpoint_shares_its_lock(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "job")
    with pytest.raises(ValueError, match="in use"):
        VERBS["simulate"](
            checkpoint=tmp_path / "job",
            progress=lambda _: VERBS["simulate"](checkpoint=tmp_path / "link"),
        )


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_disk_without_locks_is_a_warning(number, tmp_path, monkeypatch):
    monkeypatch.setattr(filelock, "lock_descriptor", failing(number))
    with pytest.warns(UserWarning, match="cannot be locked"):
        results = VERBS["simulate"](checkpoint=tmp_path / "job")
    assert_same_results(oa.Results.load(tmp_path / "job"), results, rtol=0)
    assert [path.name for path in tmp_path.iterdir()] == ["job"]


@pytest.mark.mostly_slow
@each_verb
def test_a_disk_that_fills_costs_no_result(verb, tmp_path, monkeypatch):
    wanted = str(verb())
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.warns(UserWarning, match="No space left.*returns its results"):
        assert str(verb(checkpoint=tmp_path / "job")) == wanted
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.fixture
def read_only(monkeypatch):
    """Permissions would not do, since root may run the tests."""

    def switch_on():
        monkeypatch.setattr(os, "open", failing(errno.EROFS))
        monkeypatch.setattr(pathlib.Path, "touch", failing(errno.EROFS))
        monkeypatch.setattr(files, "replacing", failing(errno.EROFS))

    return switch_on


@pytest.mark.mostly_slow
@each_verb
def test_a_finished_checkpoint_on_a_read_only_disk_is_read(verb, tmp_path, read_only):
    wanted = str(verb(checkpoint=tmp_path / "job"))
    read_only()
    assert str(verb(checkpoint=tmp_path / "job")) == wanted


def test_an_unfinished_one_is_refused_before_the_work(tmp_path, read_only):
    VERBS["simulate"](checkpoint=tmp_path / "job")
    read_only()
    with pytest.raises(ValueError, match=r"Cannot write.*Read-only"):
        VERBS["simulate"](checkpoint=tmp_path / "job", runs=7, progress=pytest.fail)


def test_infinity_in_a_grid_gives_strict_json_and_old_files_open(tmp_path):
    def clipped(limit):
        return optax.chain(optax.clip(limit), optax.sgd(0.1))

    def sweep():
        grid = {"limit": [0.1, np.inf]}
        return oa.sweep(QUADRATIC, clipped, SIGNS, grid, **SIZE, checkpoint=tmp_path)

    sweep().save(tmp_path / "all.npz")
    assert oa.Sweep.load(tmp_path / "all.npz").points[1] == {"limit": np.inf}
    for name in ("all.npz", "point-1.npz"):
        with np.load(tmp_path / name) as archive:
            arrays = dict(archive)
        json.loads(arrays["header"].item(), parse_constant=pytest.fail)
    old = arrays["header"].item().replace('{"$float": "inf"}', "Infinity")
    assert "Infinity" in old
    np.savez(tmp_path / name, **{**arrays, "header": np.array(old)})
    assert oa.Results.load(tmp_path / name).settings["point"] == {"limit": np.inf}
    assert sweep().at(limit=np.inf).runs == 6
    assert len(list(tmp_path.glob("point-*"))) == 2

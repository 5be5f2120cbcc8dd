import importlib.util
import json
import os
import pty
import re
import shlex
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_adasgd as oa
from optax_adasgd.cli import _catalog, _optimizers, _parser, main
from tests import loops, plain
from tests.helpers import assert_same_results, compiling_quickly
from tests.processes import finish, start_python

OWN = """
import jax, jax.numpy as jnp, optax
import optax_adasgd as oa

def make(smoothness=2):
    print("a user's own chatter")
    return oa.Problem(jnp.square, 1.0, smoothness=smoothness, minimum=0, name="<b>$x$")

def wrong():
    return make(smoothness=1)

def loop():
    from tests.loops import LOOPS
    return LOOPS["no data"]

def logging(count=lambda: 1):
    def step(w, optimizers, batch, key):
        if optimizers is not None:
            w += optimizers["w"].update(w, optimizers["w"].init(w))[0]
        return w, {"reward": -w * count()}

    return oa.Loop(lambda key, _: jax.random.uniform(key), step, has_aux=True)

def impure():
    calls = []
    return logging(lambda: calls.append(1) or len(calls) > 9)

def halving():
    return {"w": optax.sgd(0.5)}

def nothing():
    return None

def shallow():
    return oa.problems.quadratic([1e-3], [10.0])

def slow():
    return oa.adasgd(1e-3)

def number():
    return 3

def broken():
    return 1 / 0
"""


@pytest.fixture
def adasgd(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own.py").write_text(OWN)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def strict_json(text):
    return json.loads(
        text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON")
    )


def test_check_prints_tables_that_fit_80_columns(adasgd):
    status, out, err = adasgd(
        "check --sigma0 1e-9 --gamma 1e-30 --runs 4_00 --steps 1e2"
    )
    assert (status, err) == (0, "")
    assert "steps per run 100 runs 400" in " ".join(out.split())
    assert max(map(len, out.splitlines())) <= 80
    assert all(
        word in out for word in ("median", "99% quantile", "Theorem 1", "Theorem 2")
    )


@pytest.mark.slow
def test_json_is_all_there_is_on_standard_output(adasgd):
    status, out, err = adasgd("check --problem own.py:make --runs 20 --steps 5 --json")
    found = strict_json(out)
    assert (status, found["holds"], found["settings"]["problem"]["name"]) == (
        3,
        False,
        "<b>$x$",
    )
    assert found["checks"][0]["quantile"]["upper"][-1] == "Infinity"
    assert "chatter" in err
    assert "adasgd: warning: With 20 runs" in err


def test_a_failed_check_exits_1_and_so_does_its_report(adasgd, tmp_path):
    with compiling_quickly():
        line = "lemmas --problem own.py:wrong --runs 4 --steps 9 --out a"
        status, out, _ = adasgd(line)
    assert (status, "REFUTED" in out, "<b>$x$" in out) == (1, True, True)
    assert adasgd("report a/results.npz --out b")[:2] == (1, out)
    assert (tmp_path / "a/report.html").read_bytes() == (
        tmp_path / "b/report.html"
    ).read_bytes()
    assert strict_json(adasgd("report a/results.npz --json")[1])["holds"] is False


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "check --oracle student-t --runs 400 --steps 5",
        "check --runs 1 --steps 10 --delta 1e-9",
    ],
)
def test_an_inconclusive_check_exits_3(adasgd, line):
    status, out, _ = adasgd(f"{line} --json")
    assert (status, strict_json(out)["verdict"]) == (3, "inconclusive")
    assert adasgd("check --runs 400 --steps 5")[0] == 0


@pytest.mark.slow
def test_the_answer_and_the_pair_name_the_same_tail(adasgd):
    line = "compare adasgd:1 sgd:1 --runs 200 --steps 50 --json"
    found = strict_json(adasgd(line)[1])
    (pair,) = found["pairs"]["final_loss"]
    assert (pair["has_better_tail"], pair["q"]) == ("adasgd:1", 0.9)
    assert "adasgd:1 has the better 90% quantile" in found["answers"]["final_loss"]


@pytest.mark.slow
def test_the_demo_has_bounds_that_are_numbers(adasgd):
    line = "check --problem breast-cancer --runs 400 --steps 500 --json"
    found = strict_json(adasgd(line)[1])
    sharp, paper = (
        [c["bound"][-1] for c in found[k]] for k in ("sharp_checks", "checks")
    )
    assert sharp == pytest.approx([15.96, 49.61, 49.61, 71.95], rel=0.02)
    assert [f"{paper[i]:.0e}" for i in (0, 2)] == ["7e+05", "1e+20"]
    line = (
        "bound --theorem B --smoothness 3.331 --initial-gap 0.5908 --steps 500 --json"
    )
    line += " --initial-distance 2.421 --sigma0 24.19 --variance 24.19 0 5.478 0"
    bound = strict_json(adasgd(f"{line} --batch-size 8")[1])
    assert (bound["theorem"], bound["max_gap"]) == (
        "B",
        pytest.approx(sharp[1:2], 1e-3),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "theorem"),
    [
        ("--oracle gaussian --sigma1 0.5", "G"),
        ("--problem breast-cancer", "AV"),
        ("--problem ripple --oracle skewed --gamma 2 --delta 0.1", "A"),
    ],
)
def test_a_report_names_its_theorems_and_prints_a_command_that_gives_them(
    adasgd, job, theorem
):
    line = f"check {job} --runs 400 --steps 500"
    out, checks = adasgd(line)[1], strict_json(adasgd(f"{line} --json")[1])
    command = out[out.index("adasgd bound") + 7 :].split("\n\n")[0].replace("\\\n", "")
    again = strict_json(adasgd(f"{command} --json")[1])
    for check in checks["sharp_checks"]:
        assert again[check["metric"]] == pytest.approx(check["bound"][-1:], 1e-4)
        assert again["given_by"][check["metric"]] == check["given_by"][-1:]
    assert re.search(rf"^max_gap +\S+ +\S+ +{theorem} ", out, re.M)
    alone = strict_json(adasgd(f"{command} --theorem {theorem} --json")[1])
    assert alone["max_gap"] == again["max_gap"]


@pytest.mark.parametrize(("oracle", "proxy"), [("gaussian", 0.5), ("signs", 1)])
def test_bound_knows_the_built_in_noises(adasgd, oracle, proxy):
    line = "bound --theorem A --smoothness 1 --initial-gap 4.4 --sigma1 0.5"
    out = adasgd(f"{line} --oracle {oracle} --dimension 16")[1]
    assert re.search(r"max_gap +\S+ +Theorem G", out)
    assert out == adasgd(f"{line} --variance-proxy {proxy} --dimension 16")[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "dtype"),
    [
        ("check --sigma0 1e20", "float32"),
        ("check --learning-rate 1e30", "float32"),
        ("lemmas --sigma1 1e100 --learning-rate 1e100", "float64"),
    ],
)
def test_an_overflow_is_named_and_refutes_nothing(adasgd, line, dtype):
    status, out, _ = adasgd(f"{line} --runs 400 --steps 5")
    assert out.startswith(f"INCONCLUSIVE: {dtype} overflowed in 400 of 400 runs")
    assert (status, "REFUTED" in out) == (3, False)


def test_adasgd_network_is_the_form_for_networks():
    grads = jnp.array([3.0, 4.0])
    optimizer = _optimizers.parse("adasgd_network:2")
    update, _ = optimizer.update(grads, optimizer.init(grads))
    np.testing.assert_allclose(update, -0.1 * 2 * grads / (5 * 101**0.5), rtol=1e-5)


@pytest.mark.slow
def test_a_checkpoint_resumes_and_reports(adasgd):
    line = (
        "check --problem diabetes --runs 400 --steps 5 --alpha 1 --checkpoint job.npz"
    )
    first = adasgd(line)
    assert (first[0], "minibatch(batch_size=8)" in first[1]) == (0, True)
    assert adasgd(line) == first
    assert adasgd(f"{line} --seed 1")[0] == 2
    assert strict_json(adasgd("report job.npz --json")[1])["kind"] == "results"


@pytest.mark.parametrize(
    ("theorem", "field", "value"),
    [
        (1, "max_gap", 213.1047943),
        (2, "max_distance", 1286.04744),
        (3, "max_gap", 1961.320672),
        (4, "max_distance", 40315.02608),
        (5, "max_gap", 4.45031974),
        ("lower", "max_distance", 0.3535533906),
    ],
)
def test_bound_evaluates_each_theorem(adasgd, theorem, field, value):
    line = f"bound --theorem {theorem} --smoothness 1 --initial-gap .5"
    line += " --initial-distance 1 --alpha 1 --delta 0.05 --steps 1e3 1e12"
    assert strict_json(adasgd(f"{line} --json")[1])[field][0] == pytest.approx(value)
    assert str(value) in adasgd(line)[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("check --runs 0", "runs must be a whole number >= 1"),
        ("check --steps 1.5", "--steps: must be a whole number"),
        ("check --steps inf", "--steps: must be a whole number"),
        ("lemmas --sigma0 1e160", "would overflow float64"),
        ("check --delta 2", "delta must lie"),
        ("check --sigma0 -1", "sigma0 must be"),
        ("check --learning-rate nan", "learning_rate must be"),
        ("check --problem cubic", "must be one of quadratic"),
        ("check --problem gone.py:make", "no file 'gone.py'"),
        ("check --problem own.py:gone", "no function 'gone'"),
        ("check --problem own.py:number", "must return a Problem or a Loop, got int"),
        ("check --problem own.py:loop", "got a Loop"),
        ("check --problem own.py:broken", "raised ZeroDivisionError"),
        ("check --oracle minibatch", "needs a problem with data"),
        (
            "check --oracle exact --sigma0 2",
            "--sigma0 means nothing to the oracle exact",
        ),
        ("check --out own.py", "Cannot use 'own.py' as a folder"),
        (
            "bound --theorem 2 --smoothness 1",
            "needs --initial-gap and --initial-distance",
        ),
        ("bound --theorem 1 --sub-gaussian", "is for Theorems A and B"),
        ("bound --theorem G --smoothness 1 --initial-gap 1", "needs --oracle"),
        ("bound --theorem A --smoothness 1 --initial-gap 1 --oracle signs", "--dim"),
        (
            "bound --theorem A --smoothness 1 --initial-gap 1 --batch-size 2",
            "--variance",
        ),
        ("tail --delta 0.7", "delta must lie between"),
        ("tail --oracle exact", "no randomness"),
        ("compare --problem own.py:logging adam sgd", "name the log to tune"),
        ("audit own.py:halving", "must be an Optax transformation"),
        ("compare adam:1", "at least two optimizers"),
        ("compare adam:1 adam:1", "'adam:1' twice"),
        ("compare adam:1 Adamm:1", "no optimizer 'Adamm'. Try adam"),
        ("compare adam:1 sgd:", "needs a positive learning rate, as in sgd:0.01"),
        ("compare adam:1 delayed_adasgd:-1", "needs a positive learning rate"),
        ("compare adam:1 own.py:number", "must return an Optax optimizer"),
        ("report own.py", "not a results file"),
        ("report gone.npz", "Cannot read 'gone.npz'"),
    ],
)
def test_bad_input_exits_2_with_one_line(adasgd, line, message):
    status, out, err = adasgd(line)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("line", "extra"),
    [("check --out a", "plot"), ("check --problem breast-cancer", "examples")],
)
def test_a_missing_extra_is_named_before_the_work(adasgd, monkeypatch, line, extra):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    status, _, err = adasgd(f"{line} --steps 1e9")
    assert (status, f'pip install ".[{extra}]"' in err) == (2, True)


@pytest.mark.slow
def test_every_name_and_every_example_in_the_help_is_accepted():
    parser = _parser.build()
    for example in "\n".join(_parser._EXAMPLES.values()).splitlines():
        assert parser.parse_args(example.split()[1:]).command == example.split()[1]
    for problem in _catalog.PROBLEMS:
        chosen, oracle = _catalog.choose(
            parser.parse_args(["check", "--problem", problem])
        )
        guarantee = oracle.guarantee(chosen)
        assert (
            guarantee is None if problem == "digits" else guarantee.source == "proved"
        )
    for name in _catalog.ORACLES:
        _, oracle = _catalog.choose(parser.parse_args(["check", "--oracle", name]))
        assert repr(oracle).startswith(name.replace("-", "_"))


@pytest.mark.slow
def test_epochs_run_and_meet_no_theorem(adasgd):
    line = (
        "check --problem diabetes --oracle epochs --batch-size 4 --runs 400 --steps 5"
    )
    found = strict_json(adasgd(f"{line} --json")[1])
    assert (found["settings"]["oracle"], found["checks"]) == (
        "epochs(batch_size=4)",
        [],
    )


@pytest.mark.slow
def test_a_tail_is_printed_saved_and_reported(adasgd, tmp_path):
    line = "tail --oracle gaussian --steps 10 --delta 1e-4 --population-size 128"
    status, out, _ = adasgd(f"{line} --out a")
    assert (status, out.splitlines()[0]) == (0, "mean_sq_grad_norm after 10 steps")
    assert adasgd("report a/results.npz")[:2] == (0, out)
    assert "data:image/png" in (tmp_path / "a/report.html").read_text("utf-8")
    found = strict_json(adasgd(f"{line} --json")[1])
    assert (found["reached"], found["deltas"]) == (1e-4, [0.5, 1e-3, 1e-4])
    assert f"{found['quantiles']['value'][-1]:.4g}" in out


@pytest.mark.slow
def test_a_comparison_resumes_and_is_reported(adasgd, tmp_path):
    line = "compare --problem digits adasgd:1 own.py:slow --runs 32 --steps 20"
    status, out, _ = adasgd(f"{line} --checkpoint kept --out a")
    assert (status, out.count("a difference of")) == (0, 1)
    assert adasgd(f"{line} --checkpoint kept")[:2] == (0, out)
    assert adasgd("report a/results.npz")[:2] == (0, out)
    assert len(list(tmp_path.glob("a/*.png"))) == 1  # So few runs show no tail.
    found = strict_json(adasgd("report a/results.npz --json")[1])
    assert found["pairs"]["final_loss"][0]["better"] == "adasgd:1"
    assert found["optimizers"]["own.py:slow"]["diverged"] == 0


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"adasgd {oa.__version__}\n"


@pytest.mark.slow
def test_a_terminal_gets_progress_with_the_time_left(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    process = start_python("-m", "optax_adasgd", "check", "--json", stderr=terminal)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as file:  # noqa: PTH123
        try:
            while chunk := file.read(4096):
                shown += chunk
        except OSError:  # How Linux says that the other end has closed.
            pass
    assert strict_json(finish(process))["holds"]
    assert b"100%" in shown
    assert b"left" in shown


@pytest.mark.slow
def test_a_loop_from_a_file_is_compared_and_has_a_tail(adasgd):
    size = "--problem own.py:loop --steps 5 --json"
    status, out, _ = adasgd(f"compare {size} --runs 3 sgd:0.1 adam:0.1")
    got = strict_json(out)["optimizers"]["sgd:0.1"]["metrics"]["final_loss"]["median"]
    loop, sgd = loops.LOOPS["no data"], optax.sgd(0.1)
    lasts = [list(plain.of_loop(loop, sgd, run=run, steps=5))[-1] for run in range(3)]
    wanted = sorted(float(loop.loss(state, None)) for state in lasts)[1]
    assert (status, got["value"][-1]) == (0, pytest.approx(wanted, rel=1e-4))
    status, out, _ = adasgd(f"tail {size} --delta 0.01 --population-size 64")
    assert (status, strict_json(out)["settings"]["metric"]) == (0, "final_loss")


@pytest.mark.slow
def test_names_alone_are_tuned_on_one_budget_and_compared_on_fresh_runs(adasgd):
    line = "compare sgd adam adasgd:1e-3 --runs 400 --steps 20 --tuning-runs 40"
    status, out, _ = adasgd(f"{line} --out a --checkpoint kept")
    assert (status, out.startswith("On final_loss, ")) == (0, True)
    assert "other runs each, over 16 rates" in " ".join(out.split())
    assert adasgd("report a/results.npz")[1] == out
    assert adasgd(f"{line} --checkpoint kept")[1] == out
    both = oa.Comparison.load("a/results.npz")
    sgd, adam = (both[name].settings["tuning"] for name in ("sgd", "adam"))
    assert (sgd["runs"], sgd["rates"]) == (adam["runs"], adam["rates"])
    fixed = f"sgd:{sgd['learning_rate']}"
    adasgd(f"compare {fixed} adam:1 --runs 400 --steps 20 --out b")
    assert_same_results(oa.Comparison.load("b/results.npz")[fixed], both["sgd"])


@pytest.mark.slow
def test_a_grid_that_ends_at_a_best_rate_grows_for_all(adasgd):
    line = "compare --problem own.py:shallow --sigma0 1e-3 sgd adam --steps 20 --json"
    status, out, err = adasgd(f"{line} --runs 8 --tuning-runs 20")
    found = strict_json(out)["optimizers"]
    sgd, adam = (found[name]["settings"]["tuning"] for name in ("sgd", "adam"))
    assert (status, err, sgd["rates"]) == (0, "", adam["rates"])
    assert 10 < sgd["learning_rate"] < sgd["rates"][-1]


@pytest.mark.slow
def test_a_loop_with_logs_takes_several_optimizers_or_none(adasgd):
    job = "--problem own.py:logging --steps 2 --json"
    line = f"compare {job} --runs 40 own.py:halving own.py:nothing"
    for option, best in (("", "nothing"), ("--higher-is-better reward", "halving")):
        status, out, _ = adasgd(f"{line} {option}")
        (pair,) = strict_json(out)["pairs"]["reward"]
        assert (status, pair["wins_more_often"]) == (0, f"own.py:{best}")
    options = "--optimizer own.py:halving --higher-is-better reward --delta 0.01"
    status, out, _ = adasgd(f"tail {job} {options} --population-size 64")
    # The mean of -w / 2 and -w / 4, for a w that is uniform from 0 to 1.
    worst = strict_json(out)["quantiles"]["value"][-1]
    assert (status, worst) == (0, pytest.approx(-0.99 * 3 / 8, rel=0.01))


@pytest.mark.slow
def test_audit_exits_with_1_if_the_two_differ(adasgd):
    status, out, _ = adasgd("audit --problem own.py:logging own.py:halving --steps 3")
    assert (status, "agrees with a Python loop up to step 3" in out) == (0, True)
    status, out, _ = adasgd("audit --problem own.py:impure own.py:nothing --json")
    found = strict_json(out)
    assert (status, found["agrees"]) == (1, False)
    assert found["differences"][0]["name"] == "the log 'reward'"


@pytest.mark.slow
def test_a_users_file_may_import_from_the_current_folder(adasgd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [each for each in sys.path if each])
    (tmp_path / "settings_of_a_job.py").write_text("START = [1.0]")
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs" / "job.py").write_text(
        "import optax_adasgd as oa, settings_of_a_job as s\n"
        "def f(): return oa.problems.quadratic([1.0], s.START)"
    )
    status, _, err = adasgd(
        "compare --problem jobs/job.py:f --runs 3 --steps 2 sgd:1 adam:1"
    )
    assert status == 0, err


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a full device")
def test_standard_output_on_a_full_disk_is_one_line_and_status_2():
    line = "-m optax_adasgd bound --smoothness 1 --initial-gap 1"
    with Path("/dev/full").open("w") as full:
        process = start_python(*line.split(), stdout=full)
        (error,) = process.communicate(timeout=100)[1].splitlines()
    assert (process.returncode, "No space left" in error) == (2, True)


@pytest.mark.slow
def test_a_page_that_cannot_be_written_does_not_cost_the_table(adasgd, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    status, out, err = adasgd("check --runs 400 --steps 5 --out page")
    assert (status, out[:5], "No space left" in err) == (2, "HOLDS", True)

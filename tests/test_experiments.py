import importlib
import json

import numpy as np
import pytest

import optax_adasgd as oa
from tests.processes import ROOT, finish, start_python


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.syspath_prepend(ROOT / "experiments" / "benchmarks")
    return importlib.import_module


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "rates",
        "tails",
        "coverage_of_tails",
        "dropout_tails",
        "tuning",
        "tuning_networks",
        "fair_answers",
        "lower_bound",
        "tightness",
        "rivals",
    ],
)
def test_quick_mode_saves_results_and_a_figure(script, name, tmp_path):
    script(name).main(["--quick", "--out", str(tmp_path)])
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / name / "findings.json").read_text())
    stored = next(tmp_path.glob(f"{name}/*.npz"))
    if "tails" in name:
        assert oa.Tail.load(stored).reached < 0.5
    else:
        assert oa.Results.load(stored).runs >= 384


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("engine", 1),
        ("networks", 1),
        ("workloads", 4),
        ("rewrites", 1),
        ("optimizer", 2),
        ("memory", 1),
        ("checkpoints", 1),
    ],
)
def test_benchmarks_run(script, name, rows, capsys):
    script(f"bench_{name}").main(["--quick"])
    assert (
        sum(line.startswith("|") for line in capsys.readouterr().out.splitlines())
        == 1 + rows
    )


@pytest.mark.slow
def test_clipping_saves_a_network_from_a_bad_first_batch(script):
    traps = script("network_traps")
    plain, clipped = (
        traps.median_accuracies(traps.random_start, make(8), [300], 255, runs=10)[0]
        for make in (traps.adasgd, traps.clipped)
    )
    assert plain < 0.5 < clipped


@pytest.mark.slow
def test_the_benchmark_notices_another_distribution(script):
    x = np.random.default_rng(0).normal(size=(4096, 1))
    assert not script("bench_engine").same_distribution(x, x + 0.3)


@pytest.mark.slow
@pytest.mark.cpu_only
def test_the_check_of_a_device_needs_one_and_passes_its_rehearsal():
    script = ROOT / "experiments" / "accelerators" / "check_device.py"
    with start_python(script) as process:
        assert "no JAX that finds an accelerator" in process.communicate()[1]
    assert process.returncode == 1
    # Other tests run the rest.
    out = finish(start_python(script, "--rehearse", "resume", "memory", "speed"))
    assert out.count(" passed after ") == 3

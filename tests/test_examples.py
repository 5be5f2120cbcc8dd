import runpy

import chex
import numpy as np
import pytest

import optax_adasgd as oa
from tests.processes import ROOT, finish, start_python


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]


@pytest.mark.slow
def test_nnx_reaches_96_percent():
    assert min(example("nnx_digits")().values()) >= 0.96


@pytest.mark.slow
def test_linen_resumes_exactly(tmp_path, capsys):
    main = example("linen_digits")
    unbroken, _ = main(tmp_path, steps=600)
    resumed, _ = main(tmp_path, steps=600)
    assert "resumed from step 500" in capsys.readouterr().out
    chex.assert_trees_all_equal(*((s.params, s.opt_state) for s in (resumed, unbroken)))


@pytest.mark.slow
def test_linen_reaches_96_percent_on_two_devices(tmp_path):
    out = finish(
        start_python(ROOT / "examples" / "linen_digits.py", tmp_path, devices=2)
    )
    assert float(out.split("on 2 devices: ")[1].strip("%\n")) >= 96


@pytest.mark.slow
def test_the_ensemble_learns_and_replays_its_worst_run(capsys):
    with pytest.warns(UserWarning, match="A finite interval needs"):
        median, tail = example("nnx_ensemble")(runs=8, epochs=3)
    assert median <= tail < 0.1
    assert "is the worst" in capsys.readouterr().out


@pytest.mark.slow
def test_the_gan_learns_under_both_optimizers(capsys):
    both = example("gan")(runs=40, steps=600)
    for name in both:
        median = both[name].quantile("distance", 0.5).value
        assert median[-1] < median[0] / 2
    assert "distance after 600 steps" in capsys.readouterr().out


@pytest.mark.slow
def test_ppo_learns_under_both_optimizers(tmp_path):
    code = (
        "import sys, jax; from examples import ppo\n"
        "with jax.numpy_rank_promotion('allow'):\n"
        "    ppo.main(8, 20, sys.argv[1] + '.png').save(sys.argv[1] + '.npz')"
    )
    finish(start_python("-c", code, tmp_path / "ppo"))  # With a time limit.
    both = oa.Comparison.load(tmp_path / "ppo.npz")
    for name in both:
        first, *_, last = np.median(both[name]["return"], axis=0)
        assert last > 3 * first
    assert (tmp_path / "ppo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best point is at an edge")
def test_the_study_trains_further_and_writes_its_table_and_its_curves(tmp_path):
    table = example("study")(tmp_path, steps=200)
    assert table[["step", "runs"]].to_numpy().tolist() == [[400, 10]] * 4
    assert (table["mean"] < 0.5).all()
    assert len(list(tmp_path.glob("*/*.kept-200"))) == 4
    assert "AdamW" in (tmp_path / "table.tex").read_text()
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_conjecture_is_tested_at_each_noise_level(tmp_path, capsys):
    verdicts = example("theory")(tmp_path / "theory.png", runs=1000, steps=1000)
    assert set(verdicts.values()) == {"holds"}
    exponent = capsys.readouterr().out.split("exponent ")[1].split()[0]
    assert float(exponent) == pytest.approx(-1, abs=0.01)  # With almost no noise.

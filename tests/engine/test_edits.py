"""Random edits of a job give the result of a fresh process, or a refusal."""

import multiprocessing
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st

from tests.engine.notebook import Notebook, run_after
from tests.helpers import assert_same_results

NUMBERS = st.sampled_from([0.1, 0.25, 0.1000001, 1.0])
EDITS = st.one_of(
    st.tuples(st.sampled_from(["l2", "learning_rate"]), NUMBERS),
    st.tuples(st.integers(0, 3), NUMBERS),
    st.tuples(st.just("power"), st.integers(1, 3)),
)


@pytest.fixture(scope="module")
def fresh_processes():
    """Each task gets a process that has imported the package, and traced nothing."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.engine.notebook"])
    with context.Pool(1, maxtasksperchild=1) as pool:
        yield pool


@pytest.mark.slow
@settings(max_examples=12)
@given(edits=st.lists(EDITS, min_size=1, max_size=2))
def test_an_edited_job_is_that_of_a_fresh_process(fresh_processes, edits):
    pending = fresh_processes.apply_async(run_after, (edits, 24))
    notebook = Notebook()
    before = notebook.state()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.npz")
        notebook.run(20, path)
        for edit in edits:
            notebook.edit(*edit)
        got, wanted = notebook.run(24), pending.get(timeout=300)
        assert_same_results(got, wanted, rtol=0)
        assert got.settings["digest"] == wanted.settings["digest"]
        if notebook.state() == before:
            assert_same_results(notebook.run(24, path), wanted, rtol=0)
        else:
            with pytest.raises(ValueError, match="another job"):
                notebook.run(24, path)

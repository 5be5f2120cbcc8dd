"""New interpreters for tests. Unlike `helpers`, this imports on any JAX."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"


def start_python(*arguments, devices=None, **options):
    """A new interpreter, under this one's rules; with `devices`, on as many CPUs."""
    environment = {
        **os.environ,
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "PYTHONPATH": str(ROOT),
    }
    if devices is not None:
        environment.update(JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(devices))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, text=True, **{**pipes, **options})


def finish(process, seconds=400):
    """The standard output of a process, which must succeed in time."""
    try:
        out, err = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, f"{out}\n{err}"
    return out

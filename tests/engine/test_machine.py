import os
import sys

import pytest

import optax_adasgd as oa
from optax_adasgd._engine import _devices
from tests.helpers import ADASGD, QUADRATIC, SIGNS
from tests.processes import finish, start_python

VERSION_2 = {
    "self": "0::/pod/job\n",
    "pod/cpu.max": "200000 100000\n",
    "pod/job/cpu.max": "max 100000\n",
    "pod/memory.max": "max\n",
    "pod/job/memory.max": "1000000\n",
}
VERSION_1 = {
    "self": "4:cpu,cpuacct:/pod/job\n3:memory:/pod/job\n",
    "cpu/pod/job/cpu.cfs_quota_us": "150000\n",
    "cpu/pod/job/cpu.cfs_period_us": "100000\n",
    "cpu/cpu.cfs_quota_us": "-1\n",
    "cpu/cpu.cfs_period_us": "100000\n",
    "memory/pod/memory.limit_in_bytes": "1000000\n",
}


@pytest.fixture
def container(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(_devices, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(_devices, "_CGROUPS", tmp_path)
    return tmp_path


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2], ids=["v1", "v2"])
@pytest.mark.cpu_only
def test_the_limits_of_a_nested_container_are_respected(container, files):
    for name, text in files.items():
        (container / name).parent.mkdir(parents=True, exist_ok=True)
        (container / name).write_text(text)
    assert len(_devices.target_of().device_per_thread()) == 2
    with pytest.raises(ValueError, match="there is room for"):
        oa.simulate(QUADRATIC, ADASGD, SIGNS, runs=100_000, steps=1)


def test_without_control_groups_the_whole_machine_counts(container):
    assert _devices.cores() == 64
    assert _devices.memory() > 10**8


LIMITED = """
import resource
from tests.helpers import *
job = QUADRATIC, ADASGD, SIGNS
oa.simulate(*job, runs=1, steps=1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
limit = max(used + 10**8, 6 * 10**9)
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
held = np.empty(limit - used - 10**8, np.uint8)
for size in (4 * limit // 3, 10**9):
    try:
        oa.simulate(*job, runs=size // 4, steps=1, metrics="final_loss")
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit.")
def test_results_past_a_limit_on_the_address_space_are_refused():
    too_large, no_longer_free = finish(start_python("-c", LIMITED)).splitlines()
    assert "there is room for" in too_large
    assert "more memory than is left. Reduce runs" in no_longer_free

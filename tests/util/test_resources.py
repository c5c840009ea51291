import os

import pytest

from tests.support.commands import python
from tvrecon import InputError
from tvrecon._util import resources


@pytest.mark.parametrize(
    ("text", "size"), [("512M", 2**29), ("1.5 GiB", 3 * 2**29), ("2kb", 2048), ("100", 100)]
)
def test_sizes(text, size):
    assert resources.parse_size(text) == size


@pytest.mark.parametrize("text", ["", "0", "-1G", "lots"])
def test_what_is_no_size(text):
    with pytest.raises(InputError, match="512M"):
        resources.parse_size(text)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="There is no CPU affinity.")
def test_affinity_is_respected():
    code = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert python(f"{code}\nfrom tvrecon._util.resources import *\nprint(usable_cores())") == "1"


JOB = "system.slice/job_7"
LIMITS = {
    "container": ("0::/", {"cpu.max": "50000 100000", "memory.max": 2**20}),
    "container that sees the host's path": (
        "4:memory:/docker/1\n3:cpu,cpuacct:/docker/1",
        {
            "cpu/cpu.cfs_quota_us": 50000,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 2**20,
        },
    ),
    "nested": (
        f"0::/{JOB}/step_0",
        {
            "system.slice/cpu.max": "100000 100000",
            f"{JOB}/cpu.max": "800000 100000",
            f"{JOB}/memory.max": 2**20,
            f"{JOB}/step_0/cpu.max": "max 100000",
            f"{JOB}/step_0/memory.max": "max",
            "system.slice/job_8/memory.max": 1,
        },
    ),
    "throttled": (f"0::/{JOB}", {f"{JOB}/memory.high": 2**20, f"{JOB}/cpu.max": "1 2"}),
    "nested, version 1": (
        f"9:pids:/other\n4:memory:/{JOB}/step_0\n3:cpu,cpuacct:/{JOB}\n0::/",
        {
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            f"cpu/{JOB}/cpu.cfs_quota_us": 100000,
            f"cpu/{JOB}/cpu.cfs_period_us": 100000,
            f"memory/{JOB}/memory.limit_in_bytes": 2**20,
            f"memory/{JOB}/step_0/memory.limit_in_bytes": 2**63 - 4096,
        },
    ),
}


@pytest.mark.parametrize("case", LIMITS)
def test_the_tightest_limit_of_any_control_group_is_respected(case, here, monkeypatch):
    membership, files = LIMITS[case]
    for name, content in (files | {"membership": membership}).items():
        (here / name).parent.mkdir(parents=True, exist_ok=True)
        (here / name).write_text(f"{content}\n")
    monkeypatch.setattr(resources, "_CGROUP", here)
    monkeypatch.setattr(resources, "_MEMBERSHIP", here / "membership")
    assert (resources._cpu_quota.__wrapped__(), resources.usable_memory()) == (1, 2**20)

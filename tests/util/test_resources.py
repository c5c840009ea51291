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


def test_a_containers_limits_are_respected(tmp_path, monkeypatch):
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    (tmp_path / "memory.max").write_text("1048576\n")
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_cpu_quota", resources._cpu_quota.__wrapped__)
    assert (resources.usable_cores(), resources.usable_memory()) == (1, 2**20)

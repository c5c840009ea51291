import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # The other core has a worker of its own.


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["fused", "torch"])
def backend(request):
    return request.param


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """An empty working directory, so that no test or fixture writes into the checkout."""
    monkeypatch.chdir(tmp_path)
    return tmp_path

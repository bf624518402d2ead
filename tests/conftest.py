"""Settings for all tests."""

import os
from pathlib import Path

import pytest

# Set before NumPy and matplotlib load; processes that the tests start inherit them
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")]))

pytest.register_assert_rewrite("nets", "towns")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        from pandapower_impid.core.kernels.device import cuda_obstacle, simulated

        if simulated() or cuda_obstacle():
            pytest.skip("needs a CUDA device")

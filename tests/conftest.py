"""Settings for all tests."""

import os

import pytest

# Set before NumPy and matplotlib load; processes that the tests start inherit them
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

pytest.register_assert_rewrite("nets", "towns")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        from pandapower_impid.core.kernels.device import cuda_obstacle, simulated

        if simulated() or cuda_obstacle():
            pytest.skip("needs a CUDA device")

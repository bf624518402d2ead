"""The CuPy and cuML code of the paper's method, with stand-ins in their place."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import stand_in
from nets import LIBRARY, estimate, hidden, street

import pandapower_impid as impid
from pandapower_impid.core.polytope import neighbours, sampling


@pytest.fixture
def cupy(monkeypatch):
    monkeypatch.setitem(sampling.WALKERS, "cuda", sampling.WALKERS["cpu"])
    return stand_in.install(monkeypatch)


def descent(where, steps=30, **options):
    net = street(4, joints=2)
    method = impid.Polytope(**{"n_samples": 64, "rho": 0.5, "n_steps": steps} | options)
    meas = impid.simulate_measurements(net, snapshots=12)
    return estimate(hidden(net), meas, library=LIBRARY, method=method, device=where).samples.r_ohm


@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_device_code_gives_the_cpu_result(cupy, rho):
    np.testing.assert_allclose(descent("cuda", rho=rho), descent("cpu", rho=rho))
    assert cupy.launches


def test_nothing_is_transferred_inside_the_descent(cupy):
    descent("cuda", steps=5)
    few = np.array([len(cupy.uploads), len(cupy.downloads), len(cupy.launches)])
    descent("cuda", steps=25)
    many = np.array([len(cupy.uploads), len(cupy.downloads), len(cupy.launches)]) - few
    assert (many - few).tolist() == [0, 0, 20]


def test_work_is_batched_to_the_free_memory(cupy):
    whole, downloads = descent("cuda"), len(cupy.downloads)
    cupy.free = 8_000
    np.testing.assert_allclose(descent("cuda"), whole)
    assert len(cupy.downloads) > 10 * downloads


def assert_same_neighbours():
    points = 100 + np.random.default_rng(0).random((300, 5))
    (distance, index), (exact, rows) = (
        search(points, 6) for search in (neighbours.neighbours_by_cuml, neighbours.neighbours_by_numpy)
    )
    np.testing.assert_allclose(np.sort(distance), np.sort(exact), atol=2e-3)
    assert (np.sort(index) == np.sort(rows)).mean() > 0.99


def test_cuml_search_with_scikit_learn_in_its_place(monkeypatch):
    twin = pytest.importorskip("sklearn.neighbors").NearestNeighbors
    module = SimpleNamespace(NearestNeighbors=lambda *, output_type, **options: twin(**options))
    monkeypatch.setitem(sys.modules, "cuml.neighbors", module)
    assert_same_neighbours()


@pytest.mark.gpu
def test_cuml_search_on_a_device():
    pytest.importorskip("cuml")
    assert_same_neighbours()


@pytest.mark.gpu
def test_descent_on_a_device(monkeypatch):
    monkeypatch.setitem(sampling.WALKERS, "cuda", sampling.WALKERS["cpu"])
    np.testing.assert_allclose(descent("cuda"), descent("cpu"), rtol=1e-6)

"""The CuPy and cuML code, with NumPy in their place: arrays that do not mix with the host's, and counted transfers."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from nets import LIBRARY, estimate, hidden, street

import pandapower_impid as impid
from pandapower_impid.core.kernels import device
from pandapower_impid.core.polytope import neighbours, sampling


class DeviceArray(np.ndarray):
    downloads = 0

    def __array_ufunc__(self, ufunc, method, *inputs, out=(), **options):
        if any(type(operand) is np.ndarray for operand in (*inputs, *out)):
            raise TypeError("a host array met a device array")
        options |= {"out": tuple(map(np.asarray, out))} if out else {}
        return np.asarray(getattr(ufunc, method)(*map(np.asarray, inputs), **options)).view(DeviceArray)

    def get(self):
        DeviceArray.downloads += 1
        return np.array(self)


@pytest.fixture
def cupy(monkeypatch):
    """Only the functions that docs/gpu.md lists exist."""

    def on_device(function, uploads=0):
        def call(*args, **options):
            stand_in.uploads += uploads
            return function(*args, **options).view(DeviceArray)

        return call

    def launch(self, count, *args, device="cpu"):
        def unwrapped(arg):
            if isinstance(arg, tuple):
                return type(arg)(*map(unwrapped, arg))
            assert type(arg) is not np.ndarray, "a kernel would copy this array there and back"
            return np.asarray(arg) if isinstance(arg, DeviceArray) else arg

        stand_in.launches += device == "cuda"
        run(self, count, *(map(unwrapped, args) if device == "cuda" else args))

    stand_in = SimpleNamespace(uploads=0, launches=0, free=2**30)
    for name in ("zeros", "ones", "empty", "clip", "maximum", "sqrt", "einsum", "array", "asarray"):
        setattr(stand_in, name, on_device(getattr(np, name), uploads=name.endswith("array")))
    stand_in.cuda = SimpleNamespace(runtime=SimpleNamespace(memGetInfo=lambda: (stand_in.free, 2**32)))
    stand_in.get_default_memory_pool = lambda: SimpleNamespace(free_bytes=lambda: 0)
    run = device.Kernel.run
    monkeypatch.setitem(sys.modules, "cupy", stand_in)
    monkeypatch.setattr(device, "cuda_obstacle", lambda: "")
    monkeypatch.setattr(device.Kernel, "run", launch)
    monkeypatch.setitem(sampling.WALKERS, "cuda", sampling.WALKERS["cpu"])
    monkeypatch.setattr(DeviceArray, "downloads", 0)
    return stand_in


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
    few = np.array([cupy.uploads, DeviceArray.downloads, cupy.launches])
    descent("cuda", steps=25)
    many = np.array([cupy.uploads, DeviceArray.downloads, cupy.launches]) - few
    assert (many - few).tolist() == [0, 0, 20]


def test_work_is_batched_to_the_free_memory(cupy):
    whole, downloads = descent("cuda"), DeviceArray.downloads
    cupy.free = 8_000
    np.testing.assert_allclose(descent("cuda"), whole)
    assert DeviceArray.downloads > 10 * downloads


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

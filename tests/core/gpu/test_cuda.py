"""All that can be verified of the GPU path without a GPU, and under the mark `gpu` the rest.

The kernels are tested on the arguments that small estimates really pass them. Run as a script, this file replays such
calls in numba's simulator, which must be switched on before numba is imported.
"""

import copy
import importlib
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import stand_in

import pandapower_impid as impid
from pandapower_impid.core import kernels
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.kernels import device
from pandapower_impid.core.kernels.device import KERNELS, Kernel
from pandapower_impid.core.measurement import batches
from pandapower_impid.core.polytope import sampling

for module in pkgutil.iter_modules(kernels.__path__):
    if module.name != "launch":
        importlib.import_module(f"{kernels.__name__}.{module.name}")

NAMES = sorted(KERNELS)
needs_numba_cuda = pytest.mark.skipif(find_spec("numba_cuda") is None, reason="needs numba-cuda")
PAPERS, QUICK = impid.Polytope(n_samples=40), impid.Posterior(n_samples=20, replicas=2, sweeps=10)
SIMPLEX = np.vstack([-np.eye(3), np.ones(3)]), np.full(4, 0.25)


def arrays(args):
    for arg in args:
        if isinstance(arg, tuple):
            yield from arrays(arg)
        elif isinstance(arg, np.ndarray):
            yield arg


def assert_same(args, expected):
    for got, wanted in zip(arrays(args), arrays(expected), strict=True):
        scale = np.abs(1.0 * wanted[np.isfinite(wanted)]).max(initial=0)
        np.testing.assert_allclose(got, wanted, rtol=1e-6, atol=1e-6 * scale * (wanted.dtype.kind in "fc"))


def small_estimate(method, **options):
    from nets import LIBRARY, estimate, hidden, street

    net = street(3, joints=1)
    meas = impid.simulate_measurements(net, snapshots=24, voltage_std=1e-5)
    return estimate(hidden(net), meas, library=LIBRARY, method=method, length_std=0.02, **options)


def small_estimates(**options):
    return [small_estimate(method, **options) for method in (PAPERS, QUICK)]


def small_fit(device):
    """By phase, with gaps and a spike."""
    from nets import model_of, street

    meas = impid.simulate_measurements(net := street(4), snapshots=32, voltage_std=1e-4, gaps=0.05, unbalanced=True)
    meas.loc[meas.index[meas.bus == 5][7], "vm_pu"] += 0.1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "LEAST_GPU_THREADS", 1)
        return regress(model_of(net, meas), rounds=2, device=device)


def message_of(result, code):
    return "".join(finding.message for finding in result.findings if finding.code == code)


@pytest.fixture(scope="module")
def calls():
    """By kernel: the count, and the arguments before and after its last call, as the CPU makes them."""
    recorded, run = {}, Kernel.run

    def record(self, count, *args, device="cpu"):
        before = copy.deepcopy(args)
        run(self, count, *args, device=device)
        if count > 1:
            recorded[self.name] = count, before, copy.deepcopy(args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "run", record)
        small_estimates(device="cpu")
    with pytest.MonkeyPatch.context() as patch:  # the fit gives a GPU other threads and another layout than a CPU
        launches = stand_in.install(patch).launches
        small_fit("cuda")
    for kernel, count, before in {launch[0]: launch for launch in launches}.values():
        kernel.run(count, *(after := stand_in.mapped(lambda a: a.copy() if hasattr(a, "flags") else a, before)))
        recorded[kernel.name] = count, before, after
    return recorded


@pytest.fixture(scope="module")
def simulated(calls, tmp_path_factory):
    path = tmp_path_factory.mktemp("simulator") / "calls.pickle"
    path.write_bytes(pickle.dumps({name: call[:2] for name, call in calls.items()}))
    subprocess.run([sys.executable, __file__, path], env=os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}, check=True)
    return pickle.loads(path.read_bytes())


def replay(path):
    from pandapower_impid.core.kernels import launch

    launch.THREADS_PER_BLOCK, launch.MAX_BLOCKS = 2, 2  # fewer threads than items, so that the loops stride
    outcome = {}
    for name, (count, args) in pickle.loads(path.read_bytes()).items():
        KERNELS[name].run(count, *args, device="cuda")
        outcome[name] = args
    sampling.WALKERS["cuda"] = sampling.WALKERS["cpu"]
    outcome["samples"] = sampling.sample_polytope(*SIMPLEX, 40, np.random.default_rng(0), "cuda")
    fit = small_fit("cuda")
    outcome["fit"] = fit.batches.each[0].device, fit.chain_ohm, fit.spikes
    launch.trial(np)
    outcome["auto"] = device.choose_device("auto", 1e20)
    path.write_bytes(pickle.dumps(outcome))


@pytest.mark.parametrize("name", NAMES)
def test_kernel_equals_its_cpu_twin_in_the_simulator(name, calls, simulated):
    _, before, after = calls[name]
    assert any(not np.array_equal(a, b, equal_nan=True) for a, b in zip(arrays(before), arrays(after), strict=True))
    assert_same(simulated[name], after)


def test_sampler_gives_the_same_points_in_the_simulator(simulated):
    np.testing.assert_allclose(simulated["samples"], sampling.sample_polytope(*SIMPLEX, 40, np.random.default_rng(0)))


def test_a_whole_fit_gives_the_same_impedances_in_the_simulator(simulated):
    (where, chain_ohm, spikes), expected = simulated["fit"], small_fit("cpu")
    assert where == "cuda" and spikes.any() and (spikes == expected.spikes).all()
    np.testing.assert_allclose(chain_ohm, expected.chain_ohm, atol=1e-4)


def test_auto_never_takes_the_simulator(simulated):
    assert simulated["auto"] == "cpu"


@needs_numba_cuda
@pytest.mark.parametrize("name", NAMES)
def test_kernel_compiles_to_ptx_and_assembles(name, calls, monkeypatch, tmp_path):
    from numba import cuda

    from pandapower_impid.core.kernels.launch import entry_point

    # numba-cuda asks for the device when a kernel calls a function, even with the architecture given
    ampere = SimpleNamespace(compute_capability=(8, 0))
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: ampere)
    count, args, _ = calls[name]
    entry = entry_point(KERNELS[name].body)
    ptx, _ = cuda.compile_ptx(entry.py_func, (entry.typeof_pyval(count), entry.typeof_pyval(args)), cc=(8, 0))
    assert ".entry" in ptx
    assert ".extern .func" not in ptx  # nothing is left to link, such as an allocator
    (tmp_path / "kernel.ptx").write_text(ptx)
    shipped = (path for folder in sys.path for path in Path(folder).glob("nvidia/*/bin/ptxas*"))
    assembler = next(shipped, None) or shutil.which("ptxas")
    for architecture in ("sm_80", "sm_90"):
        subprocess.run([assembler, f"-arch={architecture}", "kernel.ptx", "-o", architecture], cwd=tmp_path, check=True)
        assert (tmp_path / architecture).read_bytes()[:4] == b"\x7fELF"


@pytest.mark.parametrize("name", ["gpu", "CPU", None, 0])
def test_unknown_device_is_refused(name):
    with pytest.raises(impid.ImpidError, match='"auto", "cpu" or "cuda"'):
        device.check_device(name)


@needs_numba_cuda
def test_the_trial_compiles_to_ptx(monkeypatch):
    from numba import cuda

    from pandapower_impid.core.kernels import launch

    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: SimpleNamespace(compute_capability=(8, 0)))
    entry = launch.entry_point(launch._double)
    types = entry.typeof_pyval(2), entry.typeof_pyval((np.eye(2),))
    assert ".entry" in cuda.compile_ptx(entry.py_func, types, cc=(8, 0))[0]


def test_cuda_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr(device, "find_spec", lambda name: None)
    monkeypatch.setattr(device, "cuda_obstacle", device.cuda_obstacle.__wrapped__)
    with pytest.raises(impid.ImpidError, match=r"pip install .\.\[gpu\]"):
        device.check_device("cuda")
    assert device.choose_device("auto", 1e20) == "cpu"


def test_cuda_without_a_device_says_so(monkeypatch):
    monkeypatch.setattr(device, "find_spec", lambda name: name)
    monkeypatch.setattr(device, "cuda_obstacle", device.cuda_obstacle.__wrapped__)
    monkeypatch.setattr("numba.cuda.is_available", lambda: False)
    with pytest.raises(impid.ImpidError, match="no CUDA device was found"):
        device.check_device("cuda")


def test_auto_takes_a_gpu_for_large_jobs_only(monkeypatch):
    monkeypatch.setattr(device, "cuda_obstacle", lambda: "")
    assert [device.choose_device("auto", work) for work in (1e6, 1e12)] == ["cpu", "cuda"]
    assert device.choose_device("cpu", 1e12) == "cpu"


def test_cuda_keeps_the_few_replicas_of_the_sampler_on_the_cpu(monkeypatch):
    monkeypatch.setattr(device, "cuda_obstacle", lambda: "")
    monkeypatch.setitem(sys.modules, f"{kernels.__name__}.launch", None)
    assert "no step had enough" in message_of(small_estimate(QUICK, device="cuda"), "gpu_unused")


@needs_numba_cuda
def test_a_gpu_that_fails_its_trial_is_refused_or_left_with_a_finding(monkeypatch):
    def without_cublas(xp):
        raise ImportError("libcublas.so.12")

    monkeypatch.setattr(device, "find_spec", lambda name: name)
    monkeypatch.setattr(device, "cuda_obstacle", device.cuda_obstacle.__wrapped__)
    monkeypatch.setattr(device, "LEAST_GPU_WORK", 1)
    monkeypatch.setattr("numba.cuda.is_available", lambda: True)
    monkeypatch.setattr(f"{kernels.__name__}.launch.trial", without_cublas)
    monkeypatch.setitem(sys.modules, "cupy", np)
    with pytest.raises(impid.ImpidError, match=r"no_gpu.*libcublas"):
        small_estimate(PAPERS, device="cuda")
    fallen_back, on_cpu = (small_estimate(PAPERS, device=name) for name in ("auto", "cpu"))
    assert "libcublas" in message_of(fallen_back, "gpu_unused") and not message_of(on_cpu, "gpu_unused")
    assert fallen_back.lines.equals(on_cpu.lines)


@pytest.mark.parametrize("on_workers", ["", "no CUDA device was found."])
def test_only_the_workers_look_for_a_gpu(monkeypatch, on_workers):
    def obstacle():
        assert threading.current_thread() is not threading.main_thread()
        return on_workers

    monkeypatch.setattr(device, "cuda_obstacle", obstacle)
    outcome = pytest.raises(impid.ImpidError, match="no_gpu") if on_workers else nullcontext()
    with ThreadPoolExecutor(1) as pool, outcome:
        assert small_estimate(QUICK, device="cuda", executor=pool).lines.r_ohm.notna().all()


@pytest.mark.gpu
@pytest.mark.parametrize("name", NAMES)
def test_kernel_equals_its_cpu_twin_on_a_device(name, calls):
    count, args, after = copy.deepcopy(calls[name])
    KERNELS[name].run(count, *args, device="cuda")
    assert_same(args, after)


@pytest.mark.gpu
def test_a_fit_on_a_device_agrees_with_the_cpu():
    np.testing.assert_allclose(small_fit("cuda").chain_ohm, small_fit("cpu").chain_ohm, atol=1e-4)


@pytest.mark.gpu
def test_estimates_on_a_device_agree_with_the_cpu():
    for on_gpu, on_cpu in zip(small_estimates(device="cuda"), small_estimates(device="cpu"), strict=True):
        np.testing.assert_allclose(on_gpu.lines.r_ohm.sum(), on_cpu.lines.r_ohm.sum(), rtol=0.02)


if __name__ == "__main__":
    replay(Path(sys.argv[1]))

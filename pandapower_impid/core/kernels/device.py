"""Where a kernel runs. Its body is written once, and compiled for the CPU or for CUDA when it is first used."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np
from numba.extending import register_jitable

from ...findings import Finding, refusal
from .compiler import REORDERED, compiled
from .threads import thread_count, thread_map

Function = TypeVar("Function", bound=Callable[..., Any])

DEVICES = ("auto", "cpu", "cuda")
LEAST_GPU_WORK = 5e10  # operations; less is done on the CPU before a GPU has compiled its kernels
LEAST_GPU_THREADS = 2048  # even a small GPU has about as many cores
CPU_BATCH_BYTES = 2**23

_wanted: ContextVar[list[float]] = ContextVar("the work of the tasks that were meant for a GPU")


def device_function(function: Function) -> Function:
    """Make a plain function callable from kernel bodies, on every target. It must allocate nothing.

    It is inlined, since a call would copy every field of the tuples of arrays that it is given.
    """
    return register_jitable(_nrt=False, forceinline=True, error_model="numpy", fastmath=set(REORDERED))(function)


class Kernel:
    """A body `body(start, stop, step, *args)` that loops over `range(start, stop, step)` and allocates nothing.

    Its arguments are scalars, arrays and NamedTuples of them. Items must be independent of each other.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self.body = body
        self.name = f"{body.__module__}.{body.__name__}"
        self.wait: Callable[[], object] | None = None  # for another process that compiles it into the cache

    def run(self, count: int, *args: Any, device: str = "cpu") -> None:
        """Work on items 0 to `count`. On CUDA, NumPy arrays travel there and back, and device arrays stay."""
        if not count:
            return
        if device == "cuda":
            from .launch import launch

            launch(self.body, count, args)
        else:
            parts = min(count, thread_count())
            thread_map(lambda i: self._cpu(i * count // parts, (i + 1) * count // parts, 1, *args), range(parts))

    def compile(self, *args: Any) -> None:
        """Have the CPU's code ready for arguments of these types."""
        self._cpu(0, 0, 1, *args)

    @cached_property
    def _cpu(self) -> Callable[..., None]:
        if self.wait:
            self.wait()
        return compiled(REORDERED)(self.body)


KERNELS: dict[str, Kernel] = {}
"""The kernels of all modules imported so far."""


def kernel(body: Callable[..., None]) -> Kernel:
    """Decorator that makes a `Kernel`."""
    made = Kernel(body)
    KERNELS[made.name] = made
    return made


def check_device(device: str, *, here: bool = True) -> None:
    """Refuse an unknown device, and "cuda" where it cannot work.

    Looking for a GPU starts CUDA, which a process forked later cannot use. So it is done only if the work is `here`.
    """
    if not isinstance(device, str) or device not in DEVICES:
        raise refusal("bad_option", f'device must be "auto", "cpu" or "cuda", not {device!r}.')
    if here and device == "cuda" and (obstacle := cuda_obstacle()):
        raise refusal("no_gpu", f'device="cuda" cannot be used: {obstacle} Or use device="cpu".')


def choose_device(device: str, work: float) -> str:
    """Either "cpu" or "cuda", for a task of about `work` floating-point operations.

    A task with too few independent items to fill a GPU gives 0 for its work, and stays on the CPU whatever was asked.
    """
    check_device(device)
    large = work >= LEAST_GPU_WORK and not simulated()
    if not (work > 0 if device == "cuda" else device == "auto" and large):
        return "cpu"
    _wanted.get([]).append(work)
    return "cpu" if cuda_obstacle() else "cuda"


@contextmanager
def using_device(device: str) -> Iterator[list[Finding]]:
    """Checks the device. After the block, the list says if a GPU that the user counts on has stayed idle, and why."""
    check_device(device)
    findings: list[Finding] = []
    wanted: list[float] = []
    token = _wanted.set(wanted)
    try:
        yield findings
    finally:
        _wanted.reset(token)
    if device == "cuda" and not wanted:
        message = 'Despite device="cuda", the CPU did the work: no step had enough parallel parts to fill a GPU.'
        findings.append(Finding("gpu_unused", "info", message))
    elif wanted and (obstacle := cuda_obstacle()) and not _missing_packages():
        findings.append(Finding("gpu_unused", "info", f"The CPU did the work that was meant for the GPU: {obstacle}"))


def simulated() -> bool:
    """Whether numba's CUDA simulator stands in for a device."""
    return os.environ.get("NUMBA_ENABLE_CUDASIM", "0") != "0"


@cache
def cuda_obstacle() -> str:
    """What keeps kernels from running on a GPU, with the remedy; empty if nothing does."""
    if simulated():
        return ""
    if missing := _missing_packages():
        return f'it needs {" and ".join(missing)}. Install the extra gpu: pip install ".[gpu]" in the project folder.'
    try:
        from numba import cuda

        if not cuda.is_available():
            return "no CUDA device was found. It needs an NVIDIA GPU and a driver for CUDA 12; nvidia-smi shows both."
        from .launch import trial

        trial(array_module("cuda"))
    except Exception as error:  # drivers, compilers and cuBLAS each fail in their own way
        return (
            f'a trial on it failed with {error!r}. Check the driver with nvidia-smi, and run pip install ".[gpu]" '
            "again. If this process was forked from one that had used the GPU, start the workers by spawn."
        )
    return ""


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=cuda_obstacle.cache_clear)


def _missing_packages() -> list[str]:
    return [name for name in ("numba_cuda", "cupy") if find_spec(name) is None]


def array_module(device: str) -> Any:
    """CuPy for a real GPU, else NumPy."""
    if device != "cuda" or simulated():
        return np
    import cupy

    return cupy


def module_of(array: Any) -> Any:
    """NumPy or CuPy, whichever holds the array."""
    return np if isinstance(array, np.ndarray) else array_module("cuda")


def to_device(held: Any, device: str) -> Any:
    """An array, or a NamedTuple with its arrays, where the device's kernels and array code work."""
    if hasattr(held, "_fields"):
        return held._make(to_device(field, device) for field in held)
    return array_module(device).asarray(held, order="C") if isinstance(held, np.ndarray) else held


def to_host(array: Any) -> np.ndarray:
    return array.get() if hasattr(array, "get") else array


def workspace(device: str, threads: int, *shape: int, dtype: type = float) -> Any:
    """(threads, *shape) working memory. On a GPU, the values of neighbouring threads lie side by side."""
    if device != "cuda":
        return np.empty((threads, *shape), dtype)
    return array_module(device).empty((*shape, threads), dtype).transpose(len(shape), *range(len(shape)))


def batch_size(device: str, bytes_per_item: int) -> int:
    """How many items to work on at once: what fills half of a GPU's free memory, or stays in a CPU's cache."""
    xp = array_module(device)
    room = (
        CPU_BATCH_BYTES
        if xp is np
        else (xp.cuda.runtime.memGetInfo()[0] + xp.get_default_memory_pool().free_bytes()) // 2
    )
    return max(1, room // bytes_per_item)

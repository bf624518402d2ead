"""Where a kernel runs. Its body is written once, and compiled for the CPU or for CUDA when it is first used."""

import os
from collections.abc import Callable
from functools import cache, cached_property
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np
from numba.extending import register_jitable

from ...findings import refusal
from .compiler import REORDERED, compiled
from .threads import thread_count, thread_map

Function = TypeVar("Function", bound=Callable[..., Any])

DEVICES = ("auto", "cpu", "cuda")
LEAST_GPU_WORK = 5e10  # operations; less is done on the CPU before a GPU has compiled its kernels
CPU_BATCH_BYTES = 2**23


def device_function(function: Function) -> Function:
    """Make a plain function callable from kernel bodies, on every target. It must allocate nothing."""
    return register_jitable(_nrt=False, error_model="numpy", fastmath=set(REORDERED))(function)


class Kernel:
    """A body `body(start, stop, step, *args)` that loops over `range(start, stop, step)` and allocates nothing.

    Its arguments are scalars, arrays and NamedTuples of them. Items must be independent of each other.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self.body = body
        self.name = f"{body.__module__}.{body.__name__}"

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

    @cached_property
    def _cpu(self) -> Callable[..., None]:
        return compiled(REORDERED)(self.body)


KERNELS: dict[str, Kernel] = {}
"""The kernels of all modules imported so far."""


def kernel(body: Callable[..., None]) -> Kernel:
    """Decorator that makes a `Kernel`."""
    made = Kernel(body)
    KERNELS[made.name] = made
    return made


def check_device(device: str) -> None:
    """Refuse an unknown device, and "cuda" where it cannot work."""
    if not isinstance(device, str) or device not in DEVICES:
        raise refusal("bad_option", f'device must be "auto", "cpu" or "cuda", not {device!r}.')
    if device == "cuda" and (obstacle := cuda_obstacle()):
        raise refusal("no_gpu", f'device="cuda" cannot be used: {obstacle} Or use device="cpu".')


def choose_device(device: str, work: float) -> str:
    """Either "cpu" or "cuda", for a job of about `work` floating-point operations."""
    check_device(device)
    if device != "auto":
        return device
    return "cuda" if work >= LEAST_GPU_WORK and not simulated() and not cuda_obstacle() else "cpu"


def simulated() -> bool:
    """Whether numba's CUDA simulator stands in for a device."""
    return os.environ.get("NUMBA_ENABLE_CUDASIM", "0") != "0"


@cache
def cuda_obstacle() -> str:
    """What keeps kernels from running on a GPU, with the remedy; empty if nothing does."""
    if simulated():
        return ""
    if missing := [name for name in ("numba_cuda", "cupy") if find_spec(name) is None]:
        return f'it needs {" and ".join(missing)}. Install the extra gpu: pip install ".[gpu]" in the project folder.'
    from numba import cuda

    if not cuda.is_available():
        return "no CUDA device was found. It needs an NVIDIA GPU and a driver for CUDA 12; nvidia-smi shows both."
    return ""


def array_module(device: str) -> Any:
    """CuPy for a real GPU, else NumPy."""
    if device != "cuda" or simulated():
        return np
    import cupy

    return cupy


def to_host(array: Any) -> np.ndarray:
    return array.get() if hasattr(array, "get") else array


def batch_size(device: str, bytes_per_item: int) -> int:
    """How many items to work on at once: what fills half of a GPU's free memory, or stays in a CPU's cache."""
    xp = array_module(device)
    room = (
        CPU_BATCH_BYTES
        if xp is np
        else (xp.cuda.runtime.memGetInfo()[0] + xp.get_default_memory_pool().free_bytes()) // 2
    )
    return max(1, room // bytes_per_item)

"""Kernel bodies on a CUDA device. Importing this module imports numba-cuda."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import cuda

THREADS_PER_BLOCK = 64
MAX_BLOCKS = 2**15


@cache
def entry_point(body: Callable[..., None]) -> Any:
    """The CUDA kernel `(count, args)` that runs a body as a grid-stride loop."""
    on_device = cuda.jit(device=True)(body)

    def entry(count: int, args: tuple[Any, ...]) -> None:
        on_device(cuda.grid(1), count, cuda.gridsize(1), *args)

    return cuda.jit(entry)


def launch(body: Callable[..., None], count: int, args: tuple[Any, ...]) -> None:
    copies: dict[int, tuple[np.ndarray, Any]] = {}
    moved = tuple(_to_device(arg, copies) for arg in args)
    threads = min(count, THREADS_PER_BLOCK)
    entry_point(body)[min(-(-count // threads), MAX_BLOCKS), threads](count, moved)
    for host, copy in copies.values():
        if host.flags.writeable and host.size:
            host[...] = copy.copy_to_host()


def trial(xp: Any) -> None:
    """Raises unless a kernel can change one of `xp`'s arrays in place, and a matrix product of it comes out right."""
    matrix = xp.eye(2)
    with warnings.catch_warnings(action="ignore"):  # numba remarks that two threads leave a GPU idle
        launch(_double, len(matrix), (matrix,))
    if float((matrix @ matrix).sum()) != 8:
        raise ArithmeticError("a kernel and a matrix product gave a wrong result")


def _double(start: int, stop: int, step: int, matrix: Any) -> None:
    for i in range(start, stop, step):
        matrix[i, i] *= 2


def _to_device(arg: Any, copies: dict[int, tuple[np.ndarray, Any]]) -> Any:
    """`copies` collects the host arrays with their twins; an array that is passed twice has one twin."""
    if isinstance(arg, tuple):
        parts = [_to_device(part, copies) for part in arg]
        return type(arg)(*parts) if hasattr(arg, "_fields") else tuple(parts)
    if isinstance(arg, np.ndarray):
        if id(arg) not in copies:
            copies[id(arg)] = arg, cuda.to_device(np.array(arg, order="C"))
        return copies[id(arg)][1]
    # A view, not a copy. CuPy and numba both work on the default stream, so there is nothing to wait for.
    return cuda.as_cuda_array(arg, sync=False) if hasattr(arg, "__cuda_array_interface__") else arg

"""Threads for compiled loops.

Kernels release the GIL and run on plain Python threads. Unlike numba's own threading layers, these are safe both
after a fork and when several feeders run in one process, as on a Dask worker. Work is always cut into the same
pieces, so no result depends on the number of threads.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

_limit: ContextVar[int | None] = ContextVar("threads", default=None)
_helpers: ContextVar[ThreadPoolExecutor | None] = ContextVar("the threads beside this one", default=None)


def thread_count() -> int:
    """The limit set by `threads`, else NUMBA_NUM_THREADS, else the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return _limit.get() or int(os.environ.get("NUMBA_NUM_THREADS", cores))


def thread_map(work: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`work` of each item, in order, on up to `thread_count()` threads."""
    items = list(items)
    count = min(thread_count(), len(items))
    if count <= 1:
        return [work(item) for item in items]
    if (pool := _helpers.get()) is None:
        with _with_helpers():
            return thread_map(work, items)
    waiting, values = iter(range(len(items))), {}  # taking the next of a range is atomic

    def take_turns() -> None:
        token = _limit.set(1)
        try:
            for at in waiting:
                values[at] = work(items[at])
        finally:
            deque(waiting, 0)  # after a failure, no further item is begun
            _limit.reset(token)

    others = [pool.submit(take_turns) for _ in range(count - 1)]
    try:
        take_turns()
    finally:
        for other in others:
            if not other.cancel():
                other.result()
    return [values[at] for at in range(len(items))]


@contextmanager
def _with_helpers() -> Iterator[None]:
    """They start when they are first needed, and serve the whole block, since a start costs as much as a small task."""
    with ThreadPoolExecutor(max(thread_count() - 1, 1)) as pool:
        token = _helpers.set(pool)
        try:
            yield
        finally:
            _helpers.reset(token)


def blocks(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `range(count)`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


class _SerialBlas:
    """Holds BLAS to one thread while any feeder is being solved; its sums would depend on its thread count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits = _blas_controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


@cache
def _blas_controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_serial_blas = _SerialBlas()


@contextmanager
def threads(count: int | None = None) -> Iterator[None]:
    """Within the block, kernels use at most `count` threads and BLAS uses one."""
    token = _limit.set(count or _limit.get())
    try:
        with _serial_blas, _with_helpers():
            yield
    finally:
        _limit.reset(token)

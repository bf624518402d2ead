"""The snapshots in batches, each with its readings on the device that works on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.device import LEAST_GPU_THREADS, array_module, batch_size, choose_device, to_device
from ..kernels.threads import blocks, thread_count, thread_map
from .gaps import Gaps
from .observations import Observations

Value = TypeVar("Value")

SNAPSHOTS_AT_ONCE = 768  # on a CPU; their arrays then stay in the cache
GAP_WORK, PASSING_GAPS = 0.5, 8  # in snapshots, as profiled; more gaps at once mostly last, and then cost little
# Multiplications in one launch. Each reads 8 bytes: under a second at 100 GB/s, and a display's watchdog allows two.
LAUNCH_WORK = 1e10
WORK_PER_NODE = 200  # in one phase of a power flow: four passes of some 50
KEPT_BYTES, PASSING_BYTES = 32, 128  # per reading: what stays on a GPU through a round, and twice what a pass adds
ROUNDS = 4  # of a usual fit


@dataclass(frozen=True)
class Batch:
    """Some snapshots of the `Observations`."""

    rows: slice | Ints  # ascending
    vm_pu: Floats
    filled: Floats
    profiles: Floats
    gaps: Gaps

    @classmethod
    def of(cls, readings: Observations, rows: slice | Ints, device: str = "cpu", vm_pu: Any = None) -> "Batch":
        """`vm_pu` are its voltages, if they are on the device already."""
        series = readings.model.vm_pu[rows] if vm_pu is None else vm_pu, readings.filled[rows], readings.profiles[rows]
        vm_pu, filled, profiles = (to_device(values, device) for values in series)
        return cls(rows, vm_pu, filled, profiles, Gaps.of(readings.missing[rows], readings.usable[rows], device))

    @property
    def device(self) -> str:
        return self.gaps.device

    @property
    def xp(self) -> Any:
        return array_module(self.device)

    def put(self, array: Any) -> Any:
        return to_device(array, self.device)


@dataclass(frozen=True)
class Batches:
    """All snapshots of a fit. They are uploaded once, and the powers again only if a faulty one is set aside."""

    each: list[Batch]  # those on a GPU come first
    power: Floats  # of the `Observations` that they hold

    @classmethod
    def of(cls, readings: Observations, device: str = "cpu") -> "Batches":
        on_gpu, left = _for_a_gpu(readings, device), np.ones(len(readings.power), bool)
        each = [Batch.of(readings, rows, "cuda") for rows in on_gpu]
        for rows in on_gpu:
            left[rows] = False
        if len(rest := np.flatnonzero(left)):  # in batches of equal work, so that no thread waits
            work = 1 + GAP_WORK * readings.missing.sum(1)[rest].clip(max=PASSING_GAPS)
            for rows in _split(rest, work, -(-len(rest) // SNAPSHOTS_AT_ONCE)):
                each.append(Batch.of(readings, rows if on_gpu else slice(rows[0], rows[-1] + 1)))
        return cls(each, readings.power)

    def holding(self, readings: Observations) -> "Batches":
        """The same snapshots, with the powers of these readings."""
        if readings.power is self.power:
            return self
        each = [Batch.of(readings, batch.rows, batch.device, batch.vm_pu) for batch in self.each]
        return replace(self, each=each, power=readings.power)

    def map(self, work: Callable[[Any], Value], items: Sequence[Any] | None = None) -> Iterator[Value]:
        """`work` of each batch, or of an item for each, in order. A GPU gets one at a time, since each may fill it."""
        items, on_gpu = self.each if items is None else items, sum(batch.device == "cuda" for batch in self.each)
        yield from map(work, items[:on_gpu])
        for some in blocks(len(items) - on_gpu, thread_count()):  # few at a time, since their results may be large
            yield from thread_map(work, items[on_gpu:][some])


def _for_a_gpu(readings: Observations, device: str) -> list[Ints]:
    """The rows of batches that fill a GPU, fit into its free memory, and keep its launches short.

    There a snapshot is one thread's work. So the CPU keeps those with very many gaps, and whatever finds no room.
    """
    feeder, (count, size) = readings.model.feeder, readings.missing.shape
    if device == "cpu" or count < LEAST_GPU_THREADS:
        return []
    gaps = readings.missing.sum(1) * readings.usable
    work = np.maximum(gaps**2 * size / 2, WORK_PER_NODE * feeder.n_phases * (feeder.n_chains + 1))
    rows = np.flatnonzero(work <= LAUNCH_WORK / LEAST_GPU_THREADS)
    # Its matrix products take five times size^2 multiplications a round, but a CPU does those ten times as fast
    in_all = ROUNDS * (work[rows] + size**2 / 2).sum()
    if len(rows) < LEAST_GPU_THREADS or choose_device(device, in_all) == "cpu":
        return []
    rows, most = rows[: batch_size("cuda", KEPT_BYTES * size)], batch_size("cuda", PASSING_BYTES * size)
    if min(len(rows), most) < LEAST_GPU_THREADS:
        return []
    share = np.maximum(work[rows] / LAUNCH_WORK, 1 / most)  # of a batch
    return _split(rows, share, int(np.ceil(share.sum())))


def _split(rows: Ints, work: Floats, pieces: int) -> list[Ints]:
    return np.split(rows, np.searchsorted(np.cumsum(work), np.arange(1, pieces) * work.sum() / pieces))

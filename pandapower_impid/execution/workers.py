"""Tasks on a process pool or a Dask cluster, a few at a time, and again if their worker dies."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from .. import __version__
from ..core.kernels.device import using_device
from ..core.solve import Job, Outcome
from ..core.solve import solve as solve_unchecked
from ..findings import ImpidError, refusal

Item = TypeVar("Item")
Task = Callable[[], list[Any]]  # gives a value for each of its items

TASKS_PER_WORKER = 2  # one running and one waiting, so that no worker idles while the next task is made
MOST_IN_A_TASK = 32  # on Dask, a task costs this process some 9 ms, whatever it holds
SHARES = 3  # a task takes at most this part of what is left for a worker, so that all end at about the same time
TRIES_ALONE = 2
DIED = object()  # the value of an item that ends its worker


class Workers:
    """Runs tasks on the user's executor, which it never shuts down."""

    def __init__(self, executor: Any) -> None:
        distributed = sys.modules.get("distributed")
        self._client = executor if distributed and isinstance(executor, distributed.Client) else None
        if self._client is None and not isinstance(executor, Executor):
            message = f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
            raise refusal("bad_option", message)
        self._executor = executor if self._client is None else executor.get_executor(pure=False)
        self._deaths = (BrokenExecutor, distributed.KilledWorker) if distributed else (BrokenExecutor,)
        self._spare: ProcessPoolExecutor | None = None

    def run(
        self,
        items: Sequence[Item],
        task: Callable[[list[Item]], Task],
        most: int = MOST_IN_A_TASK,
        retry: bool = True,
        least: int = 1,
    ) -> Iterator[tuple[Item, Any]]:
        """Each item with its value or DIED, as they finish. A task is made only when the workers have room for it."""
        waiting, running = deque(items), dict[Future[Any], list[Item]]()
        try:
            while waiting or running:
                count = self._count() if waiting else 0
                while waiting and len(running) < TASKS_PER_WORKER * count:
                    size = min(max(len(waiting) // (SHARES * count), least), most, len(waiting))
                    batch = [waiting.popleft() for _ in range(size)]
                    running[self._submit(task(batch))] = batch
                done = wait(running, return_when=FIRST_COMPLETED).done
                if any(self._values(future) is None for future in done):
                    done = wait(running).done  # any of the lost may be the cause, so nothing may run beside them
                lost = []
                for future in done:
                    if (values := self._values(future)) is None:
                        lost.append(running.pop(future))
                    else:
                        yield from zip(running.pop(future), values, strict=True)
                for batch in lost:
                    if retry and len(batch) > 1:
                        yield from self.run(batch, task, 1)
                    else:
                        yield from ((item, self._alone(task([item])) if retry else DIED) for item in batch)
        finally:
            for future in running:
                future.cancel()

    def attempt(self, work: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
        """`work` of each item, in order. It is None where a worker died, or met a file that it could not use."""

        def task(places: list[int]) -> Task:
            return partial(_attempt, work, [items[at] for at in places])

        size = max(len(items) // (SHARES * self._count()), 1) if items else 1  # brief work needs no tapering
        values = dict(self.run(range(len(items)), task, size, retry=False, least=size))
        return [None if values[at] is DIED else values[at] for at in range(len(items))]

    def close(self) -> None:
        if self._spare is not None:
            self._spare.shutdown(cancel_futures=True)

    def _count(self) -> int:
        if self._client is not None:
            return max(sum(self._client.nthreads().values()), 1)  # asked each time, since a cluster may grow
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def _submit(self, task: Task) -> Future[Any]:
        try:
            with warnings.catch_warnings():
                # Readings travel in the task: Dask can send a task again, whereas scattered data dies with its worker
                warnings.filterwarnings("ignore", "Sending large graph")
                try:
                    return (self._spare or self._executor).submit(_run, task, __version__)
                except BrokenExecutor:
                    return self._new_pool().submit(_run, task, __version__)
        except Exception as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def _values(self, future: Future[Any]) -> list[Any] | None:
        """None if the worker died."""
        try:
            return future.result()
        except self._deaths:
            return None
        except Exception as error:
            message = (
                f"The executor could not run a feeder: {error!r}. Check that it is still open, and that its workers "
                f"(and a Dask scheduler) have pandapower_impid {__version__}."
            )
            raise refusal("executor_failed", message) from error

    def _alone(self, task: Task) -> Any:
        tries = (self._values(self._submit(task)) for _ in range(TRIES_ALONE))
        return next(filter(None, tries), [DIED])[0]

    def _new_pool(self) -> ProcessPoolExecutor:
        """A process pool that lost a worker takes no more tasks, so one like it stands in until the run ends."""
        if self._spare is not None:
            self._spare.shutdown()
        self._spare = process_pool(self._count(), getattr(self._executor, "_mp_context", None))
        return self._spare


def process_pool(count: int, context: Any = None) -> ProcessPoolExecutor:
    """A pool whose workers end with this process, however it ends."""
    return ProcessPoolExecutor(count, context or multiprocessing.get_context("spawn"), _follow_parent)


def _follow_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # on Ctrl-C, end at once and without a traceback
    threading.Thread(target=watch, daemon=True).start()


def solve(job: Job) -> Outcome:
    """The device is checked by the process that does the work, since the GPUs may be on the workers only."""
    try:
        with using_device(job.device) as findings:
            outcome = solve_unchecked(job)
    except ImpidError as error:
        return Outcome(error.findings)
    return outcome if outcome.estimate is None else replace(outcome, findings=(*outcome.findings, *findings))


def _run(task: Task, version: str) -> list[Any]:
    if version != __version__:
        raise RuntimeError(f"a worker has pandapower_impid {__version__}")
    return task()


def _attempt(work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    values = [None] * len(items)
    for at, item in enumerate(items):
        with suppress(ImpidError, OSError):
            values[at] = work(item)
    return values

"""Jobs on a process pool or a Dask cluster, a few at a time, and again if their worker dies.

Workers import this module and the core, but neither pandas nor pandapower.
"""

import copy
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from dataclasses import replace
from typing import Any

from .. import __version__
from ..core.kernels.device import using_device
from ..core.solve import Job, Outcome
from ..core.solve import solve as solve_unchecked
from ..findings import Finding, ImpidError, refusal

JOBS_PER_WORKER = 2  # one running and one waiting, so that no worker idles while the next feeder is read
TRIES_ALONE = 2


class Workers:
    """Runs jobs on the user's executor, which it never shuts down. Jobs are known by their feeder's root bus."""

    def __init__(self, executor: Any) -> None:
        distributed = sys.modules.get("distributed")
        self._client = executor if distributed and isinstance(executor, distributed.Client) else None
        if self._client is None and not isinstance(executor, Executor):
            message = f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
            raise refusal("bad_option", message)
        self._executor = executor if self._client is None else executor.get_executor(pure=False)
        self._deaths = (BrokenExecutor, distributed.KilledWorker) if distributed else (BrokenExecutor,)
        self._spare: ProcessPoolExecutor | None = None
        self._running: dict[Future[Outcome], Job] = {}

    @property
    def busy(self) -> bool:
        return bool(self._running)

    @property
    def full(self) -> bool:
        return len(self._running) >= JOBS_PER_WORKER * self._count()

    def start(self, job: Job) -> None:
        self._running[self._submit(job)] = job

    def finished(self) -> Iterator[tuple[int, Outcome]]:
        """Waits for at least one job."""
        done = wait(self._running, return_when=FIRST_COMPLETED).done
        if any(self._outcome(future) is None for future in done):
            # Any of the lost jobs may be the cause, so each is tried with the workers to itself
            done = wait(self._running).done
        outcomes = [(self._running.pop(future), self._outcome(future)) for future in done]
        for job, outcome in sorted(outcomes, key=lambda pair: pair[1] is None):
            yield job.feeder.root_bus, outcome or self._alone(job)

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        if self._spare is not None:
            self._spare.shutdown(cancel_futures=True)

    def _count(self) -> int:
        if self._client is not None:
            return max(sum(self._client.nthreads().values()), 1)  # asked each time, since a cluster may grow
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def _submit(self, job: Job) -> Future[Outcome]:
        try:
            with warnings.catch_warnings():
                # Readings travel in the task: Dask can send a task again, whereas scattered data dies with its worker
                warnings.filterwarnings("ignore", "Sending large graph")
                return (self._spare or self._executor).submit(_solve, replace(job, threads=1), __version__)
        except Exception as error:
            failed: Future[Outcome] = Future()
            failed.set_exception(error)
            return failed

    def _outcome(self, future: Future[Outcome]) -> Outcome | None:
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

    def _alone(self, job: Job) -> Outcome:
        for _ in range(TRIES_ALONE):
            future = self._submit(job)
            if future.done() and isinstance(future.exception(), BrokenExecutor):
                self._replace_pool()
                future = self._submit(job)
            if outcome := self._outcome(future):
                return outcome
        root = job.feeder.root_bus
        message = (
            f"The feeder at bus {root} ended its worker each time, also when it ran alone. Most likely it ran out of "
            "memory: give the workers more, or use a shorter period. If all feeders fail so, the workers cannot "
            'start: a script needs the guard `if __name__ == "__main__":`.'
        )
        return Outcome((Finding("worker_died", "error", message, buses=(root,)),))

    def _replace_pool(self) -> None:
        """A process pool that lost a worker takes no more jobs, so one like it stands in until the run ends."""
        if self._spare is not None:
            self._spare.shutdown()
        self._spare = process_pool(self._count(), getattr(self._executor, "_mp_context", None))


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


def _solve(job: Job, version: str) -> Outcome:
    if version != __version__:
        raise RuntimeError(f"a worker has pandapower_impid {__version__}")
    # Dask hands over read-only views of its buffers, for which numba would compile each kernel anew
    return solve(copy.deepcopy(job))

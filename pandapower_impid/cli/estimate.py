"""`impid estimate`."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..estimate import estimate_impedances
from ..execution.checkpoint import Checkpoint
from ..execution.parts import at_work
from ..execution.workers import process_pool
from ..findings import refusal
from ..output import check_folder, whole_folder
from ..results.storage.results import CHECKPOINT
from .console import MOST_OF_A_KIND, Exit, exit_code, progress, say, show_findings, step, told_at_once
from .folder import map_crs, write_results
from .inputs import assumptions, make_method, read_inputs
from .summary import what_to_do

CONNECT_SECONDS = 10
MOST_JOBS_ON_WINDOWS = 61  # ProcessPoolExecutor refuses more there


def run(args: Namespace) -> Exit:
    check_folder(args.output, args.overwrite)
    method = make_method(args.method, args.set)
    with _checkpoint(args) as checkpoint:
        with _executor(args) as executor:
            with at_work(executor, checkpoint):
                net, meas = read_inputs(args)
            options = assumptions(args, net) | {"seed": args.seed, "device": args.device, "repair": args.repair}
            options |= {"executor": executor, "progress": progress(args), "checkpoint": checkpoint}
            crs = map_crs(args.crs, net)
            step(args, f"Identifying {len(net.line)} lines")
            with told_at_once("meshed"):
                result = estimate_impedances(net, meas, method=method, **options)
        step(args, f"Writing {args.output}")
        with whole_folder(args.output, args.overwrite, checkpoint.folder) as stage:
            write_results(result, stage, meas if args.validation else None, args.solutions, crs)

    print(f"{what_to_do(result, args.output)}\n\n{result}")
    show_findings(result.findings, sys.stdout, MOST_OF_A_KIND)
    return exit_code(result.findings, args.strict)


@contextmanager
def _checkpoint(args: Namespace) -> Iterator[Checkpoint]:
    """A hidden folder in the output. It outlives the run only if that is cut off with some feeder finished.

    All that the run leaves half-written lies in it, and its lock keeps other runs out of the output.
    """
    was_there = args.output.exists()
    with Checkpoint(args.output / CHECKPOINT, args.restart) as checkpoint:
        if before := checkpoint.finished:
            step(args, f"Resuming; feeders finished so far: {before}")
        try:
            check_folder(args.output, args.overwrite)  # another run may have ended since the first look
            yield checkpoint
        except BaseException:
            if (count := checkpoint.finished) > before:
                say(f"Feeders finished so far: {count}. The same command resumes after them.")
            elif not count:
                checkpoint.remove()
                if not was_there:
                    with suppress(OSError):
                        args.output.rmdir()
            raise
        checkpoint.remove()


@contextmanager
def _executor(args: Namespace) -> Iterator[Any]:
    if args.scheduler is not None:
        with _connect(args.scheduler) as client:
            if not client.nthreads():
                step(args, f"Waiting for a worker to join {args.scheduler}")
            yield client
    elif args.jobs is not None:
        with process_pool(_allowed(args.jobs)) as pool:
            yield pool
    else:
        yield None


def _allowed(jobs: int) -> int:
    if sys.platform != "win32" or jobs <= MOST_JOBS_ON_WINDOWS:
        return jobs
    say(f"Using {MOST_JOBS_ON_WINDOWS} processes, the most that Windows allows in one pool")
    return MOST_JOBS_ON_WINDOWS


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        message = '--scheduler needs Dask. Install the extra in the project\'s folder: pip install ".[dask]".'
        raise refusal("missing_extra", message) from error
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        message = f"No Dask scheduler answers at {address} ({error}). Give the address that `dask scheduler` prints."
        raise refusal("executor_failed", message) from error

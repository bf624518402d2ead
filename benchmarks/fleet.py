"""Many feeders: throughput, and the speed-up on two single-threaded workers over one.

Times cover all of `estimate_impedances`, from a Parquet file to the result. Workers are started and warm before.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from workload import METER_ERRORS, area, estimate, print_machine, print_table, timed

import pandapower_impid as impid
from pandapower_impid.execution.workers import process_pool

CUSTOMERS = (15, 45)  # fewest and most on a feeder


@contextmanager
def executor(workers: int, dask: bool) -> Iterator[Any]:
    if not dask:
        with process_pool(workers) as pool:
            yield pool
        return
    from distributed import Client, LocalCluster

    options = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def measure(net: Any, path: Path, workers: int, dask: bool) -> tuple[float, float, Any]:
    """Wall time, CPU time of the coordinating process, and the table of lines."""
    small = area([CUSTOMERS[0]] * 4 * workers)
    with executor(workers, dask) as pool:
        estimate(small, impid.simulate_measurements(small, **METER_ERRORS), executor=pool)
        before = time.process_time()
        seconds, result = timed(lambda: estimate(net, path, executor=pool))
        return seconds, time.process_time() - before, result.lines


def main() -> None:
    from pandapower_impid.demo import hide_types  # not at the top, which every worker imports

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", type=int, default=200, help="default: 200")
    parser.add_argument("--days", type=int, default=7, help="of quarter-hour readings (default: 7)")
    parser.add_argument("--dask", action="store_true", help="use a LocalCluster instead of a process pool")
    args = parser.parse_args()

    truth = area(np.random.default_rng(0).integers(*CUSTOMERS, args.feeders, endpoint=True).tolist())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.parquet")
        impid.simulate_measurements(truth, days=args.days, **METER_ERRORS).to_parquet(path, row_group_size=100_000)
        runs = {workers: measure(hide_types(truth), path, workers, args.dask) for workers in (1, 2)}

    print_machine()
    print_table(
        f"{args.feeders} feeders, {len(truth.line)} lines, {len(truth.load)} meters, {args.days * 96} quarter-hours, "
        f"on {'Dask' if args.dask else 'a process pool'}",
        ["Workers", "Seconds", "Speed-up", "Feeders per core-hour", "Coordinator, CPU s a feeder", "Same lines"],
        [
            [
                workers,
                f"{seconds:.1f}",
                f"{runs[1][0] / seconds:.2f}",
                f"{3600 * args.feeders / seconds / workers:.0f}",
                f"{own / args.feeders:.3f}",
                lines.equals(runs[1][2]),
            ]
            for workers, (seconds, own, lines) in runs.items()
        ],
    )


if __name__ == "__main__":
    main()

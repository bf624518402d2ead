"""Many stations on a local Dask cluster: the CPU time and the memory of the coordinating process.

Each row is a fresh process that calls `estimate_impedances` on a Parquet data set, with a checkpoint. Its figures cover
that whole call. The scheduler and the workers are other processes. The stations are copies of a few.
"""

import argparse
import hashlib
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from distributed import Client, LocalCluster
from workload import METER_ERRORS, area, estimate, print_machine, print_table, timed

import pandapower_impid as impid
from pandapower_impid.demo import hide_types
from pandapower_impid.results.data import data_of

DISTINCT = 10  # stations that are simulated
LAYOUTS = {"station": "a file for each station", "day": "a file for each day", "one": "one file, ordered by station"}


def utility(stations: int, customers: int) -> Any:
    """Each station has a transformer, and all hang on one busbar."""
    few = hide_types(area([customers] * DISTINCT))
    net, step = pp.create_empty_network(), len(few.bus)
    net.std_types["line"] = few.std_types["line"]
    for name, buses in (("bus", []), ("line", ["from_bus", "to_bus"]), ("load", ["bus"])):
        copies = [few[name].assign(**{bus: few[name][bus] + at * step for bus in buses}) for at in _copies(stations)]
        net[name] = pd.concat(copies, ignore_index=True)
    roots, busbar = np.arange(stations) * step // DISTINCT, pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, busbar, s_sc_max_mva=100.0, rx_max=0.1)
    pp.create_transformers(net, [busbar] * stations, roots.tolist(), "0.4 MVA 20/0.4 kV")
    return net


def write_readings(folder: Path, stations: int, args: argparse.Namespace) -> None:
    truth = area([args.customers] * DISTINCT)
    few, step = impid.simulate_measurements(truth, days=args.days, **METER_ERRORS), len(truth.bus)
    rows = pd.concat([few.assign(bus=few.bus + at * step) for at in _copies(stations)], ignore_index=True)
    rows = rows.sort_values("time" if args.layout == "day" else "bus", kind="stable")
    key = {"station": rows.bus // (step // DISTINCT), "day": rows.time.dt.dayofyear, "one": rows.bus * 0}[args.layout]
    folder.mkdir()
    for name, own in rows.groupby(key):
        own.to_parquet(folder / f"part-{name}.parquet", index=False, row_group_size=100_000)


def _copies(stations: int) -> range:
    return range(stations // DISTINCT)


def coordinate(
    scheduler: str | None, readings: Path, stations: int, samples: int, args: argparse.Namespace
) -> dict[str, Any]:
    net, method = utility(stations, args.customers), impid.Posterior(n_samples=samples)
    with Client(scheduler) if scheduler else nullcontext() as client, tempfile.TemporaryDirectory() as folder:
        options = {"method": method, "executor": client, "checkpoint": Path(folder, "checkpoint")}
        before = time.process_time()
        seconds, result = timed(lambda: estimate(net, readings, **options))
        own = time.process_time() - before
        peak = _peak_mb()
        saved = result.save(Path(folder, "result"))
        loading, loaded = timed(lambda: impid.load_result(saved))
        on_disk = sum(path.stat().st_size for path in (saved / "samples").iterdir()) / 1e6
        figures = {"seconds": seconds, "own": own, "peak": peak, "on_disk": on_disk, "loading": loading}
        return figures | {"digest": _digest(loaded)}


def _peak_mb() -> float:
    """Linux's `ru_maxrss` starts at that of the parent process, whereas `VmHWM` is this program's own."""
    if not (status := Path("/proc/self/status")).exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # in bytes on macOS
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _digest(result: impid.Result) -> str:
    content = hashlib.sha256(repr(result.findings).encode())
    for table in (result.lines, result.buses, result.type_probabilities, result.feeders, result.meters):
        content.update(table.to_csv().encode())
    for _, block in data_of(result).draws.each():
        content.update(block.types.tobytes() + block.ohm.tobytes())
    return content.hexdigest()


def in_own_process(*arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(coordinate, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--stations", type=int, nargs="+", default=[200, 1000], help="multiples of 10 (default: 200 1000)")
    add("--samples", type=int, nargs="+", default=[200, 2000], help="values of n_samples (default: 200 2000)")
    add("--customers", type=int, default=5, help="of each station (default: 5)")
    add("--days", type=int, default=2, help="of quarter-hour readings (default: 2)")
    add("--layout", choices=LAYOUTS, default="station", help="of the Parquet files (default: station)")
    add("--workers", type=int, default=1, help="default: 1")
    args = parser.parse_args()

    print_machine()
    options = {"n_workers": args.workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, tempfile.TemporaryDirectory() as folder:
        runs = {}
        for stations in args.stations:
            write_readings(readings := Path(folder, str(stations)), stations, args)
            for samples in args.samples:
                runs[stations, samples] = in_own_process(cluster.scheduler_address, readings, stations, samples, args)
        first = args.stations[0], args.samples[0]
        alone = in_own_process(None, Path(folder, str(first[0])), *first, args)

    print_table(
        f"{args.customers} customers and {2 * args.customers} lines a station, {args.days * 96} quarter-hours, "
        f"{LAYOUTS[args.layout]}, {args.workers} worker(s)",
        ["Stations", "Samples", "Seconds", "CPU, ms a station", "Peak memory, MB", "Samples on disk, MB", "Loading, s"],
        [
            [
                *size,
                f"{run['seconds']:.0f}",
                f"{1e3 * run['own'] / size[0]:.1f}",
                *(f"{run[name]:.0f}" for name in ("peak", "on_disk")),
                f"{run['loading']:.2f}",
            ]
            for size, run in runs.items()
        ],
    )
    same = alone["digest"] == runs[first]["digest"]
    print(f"\nWithout an executor, the first row takes {alone['seconds']:.0f} s. Same to the last bit: {same}")


if __name__ == "__main__":
    main()

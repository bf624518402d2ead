"""Time and peak memory as the readings grow, and an estimate's time counted in pandapower power flows.

Each size is read from a file and fitted in a process of its own, whose peak memory includes Python and all imports.
Needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from workload import METER_ERRORS, area, estimate, print_machine, print_table, timed, warm_seconds

import pandapower_impid as impid


def apart(work: Callable[..., Any], *args: Any) -> Any:
    """In a new process. This one stays small, since a child inherits its parent's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


def write_readings(meters: int, days: int, path: Path) -> int:
    meas = impid.simulate_measurements(area([meters]), days=days, **METER_ERRORS)
    if path.suffix == ".csv":
        meas.to_csv(path, index=False, float_format="%.7g")
    else:
        meas.to_parquet(path)
    return len(meas)


def read_and_fit(meters: int, path: Path) -> tuple[float, float]:
    """Seconds, and peak memory in GB."""
    from pandapower_impid.demo import hide_types

    net, small = hide_types(area([meters])), area([10])
    estimate(small, impid.simulate_measurements(small, **METER_ERRORS))
    seconds, _ = timed(lambda: estimate(net, path))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def growth(meters: int, days: int, suffix: str) -> None:
    runs = []
    for span in (max(round(days / 10), 1), days):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"readings.{suffix}")
            runs.append((span, apart(write_readings, meters, span, path), *apart(read_and_fit, meters, path)))
    ratios = [f"{large / small:.1f}" for small, large in zip(*runs, strict=True)]
    print_table(
        f"Quarter-hours of {meters} meters on one feeder, read from {suffix} and fitted",
        ["Days", "Rows", "Seconds", "Peak memory, GB"],
        [
            *([span, f"{rows:,}", f"{seconds:.1f}", f"{gb:.2f}"] for span, rows, seconds, gb in runs),
            ["Ratio", *ratios[1:]],
        ],
    )


def in_power_flows(runs: int) -> None:
    import pandapower as pp

    from pandapower_impid.demo import hide_types, ieee_feeder

    truth = ieee_feeder()
    net, runpp = hide_types(truth), warm_seconds(lambda: pp.runpp(truth), 50)

    def row(days: int) -> list[object]:
        meas = impid.simulate_measurements(truth, days=days, interval_min=1, voltage_std=1e-3)
        seconds = warm_seconds(lambda: estimate(net, meas, length_std=0.0), runs)
        return [days, f"{seconds:.2f}", f"{seconds / runpp:.0f}"]

    print_table(
        f"One-minute readings of the IEEE feeder, with 0.1 % voltage noise; a warm runpp takes {1e3 * runpp:.1f} ms",
        ["Days", "Seconds", "In runpp calls"],
        [row(1), row(10)],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=300, help="default: 300")
    parser.add_argument("--days", type=int, default=365, help="of the larger size (default: 365)")
    parser.add_argument("--format", choices=("parquet", "csv"), default="parquet", help="default: parquet")
    parser.add_argument("--runs", type=int, default=3, help="to take the median of, in the second table (default: 3)")
    args = parser.parse_args()
    print_machine()
    growth(args.meters, args.days, args.format)
    in_power_flows(args.runs)


if __name__ == "__main__":
    main()

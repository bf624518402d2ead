"""What a new process waits for: imports, `impid --help`, and the first estimate with and without compiled code."""

import argparse
import os
import subprocess
import sys
import tempfile
from statistics import median

from workload import print_machine, print_table, timed

PREPARE = """
import pandapower as pp, pandapower_impid as impid, pandas as pd
net, meas = pp.from_json(folder + "/net.json"), pd.read_parquet(folder + "/readings.parquet")
"""
ESTIMATE = "impid.estimate_impedances(net, meas, device='cpu', progress=False)"


def seconds_of(statement: str, after: str = "", **environment: str) -> float:
    """In a new Python that has run `after` first."""
    script = f"import time\n{after}\nstart = time.perf_counter()\n{statement}\nprint(time.perf_counter() - start)"
    command = [sys.executable, "-W", "ignore", "-c", script]
    return float(subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout)


def help_seconds() -> float:
    command = [sys.executable, "-m", "pandapower_impid", "--help"]
    return timed(lambda: subprocess.run(command, stdout=subprocess.DEVNULL, check=True))[0]


def first_estimates(runs: int) -> dict[str, float]:
    import pandapower as pp

    from pandapower_impid import simulate_measurements
    from pandapower_impid.demo import hide_types, ieee_feeder

    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(hide_types(ieee_feeder()), f"{folder}/net.json")
        simulate_measurements(ieee_feeder(), days=7, voltage_step_v=0.1).to_parquet(f"{folder}/readings.parquet")
        prepare, cache = f"folder = {folder!r}{PREPARE}", {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        return {
            "First estimate after installing, which compiles": seconds_of(ESTIMATE, prepare, **cache),
            "First estimate of a later process": median(seconds_of(ESTIMATE, prepare, **cache) for _ in range(runs)),
            "Second estimate of a process": seconds_of(ESTIMATE, prepare + ESTIMATE, **cache),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="to take the median of (default: 3)")
    parser.add_argument("--no-estimate", action="store_true", help="time only the imports and --help")
    args = parser.parse_args()
    base = "import pandapower"
    steps = {
        "`import pandapower`": lambda: seconds_of(base),
        "`import pandapower_impid` after that": lambda: seconds_of("import pandapower_impid", base),
        "The same, with all that an estimate imports first": lambda: seconds_of(
            "from pandapower_impid import estimate_impedances", base
        ),
        "`impid --help`, the whole process": help_seconds,
    }
    seconds = {name: median(step() for _ in range(args.runs)) for name, step in steps.items()}
    if not args.no_estimate:
        seconds |= first_estimates(args.runs)
    print_machine()
    print_table(
        "Estimates are of a week of quarter-hours on the IEEE feeder",
        ["Step", "Seconds", "Over pandapower's import"],
        [[name, f"{value:.3f}", f"{value / seconds[f'`{base}`']:.2f}"] for name, value in seconds.items()],
    )


if __name__ == "__main__":
    main()

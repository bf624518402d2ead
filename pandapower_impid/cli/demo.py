"""`impid demo`."""

import sys
from argparse import Namespace
from itertools import count
from pathlib import Path

import pandapower as pp
import pandas as pd

from ..adapters.tables import Net
from ..demo import hide_types, ieee_feeder
from ..estimate import estimate_impedances
from ..output import check_folder, whole_folder, write_csv
from ..result import Result
from ..simulate import simulate_measurements
from .console import Exit, show_findings, step
from .folder import REPORT, write_results
from .inputs import make_method

FOLDER = "impid-demo"
ROWS = 15
VOLTAGE_STEP_V = 0.1


def run(args: Namespace) -> Exit:
    folder = args.output or _free_name(args.overwrite)
    check_folder(folder, args.overwrite)
    truth = ieee_feeder()
    meas = _simulate(truth, args)
    net = hide_types(truth)
    step(args, f"Identifying its {len(net.line)} lines, with their types hidden (a first run also compiles its code)")
    method = make_method(args.method, [])
    result = estimate_impedances(net, meas, method=method, length_std=0.0, seed=args.seed, progress=False)

    step(args, f"Writing {folder}")
    comparison = _beside_truth(result, truth)
    with whole_folder(folder, args.overwrite) as stage:
        write_results(result, stage, meas, solutions=3)
        write_csv(comparison, stage / "beside_truth.csv")
        pp.to_json(net, str(stage / "net.json"))
        meas.to_csv(stage / "readings.csv", index=False)

    print(f"\n{_excerpt(comparison)}\n\n{_verdict(comparison)}")
    show_findings(result.findings, sys.stdout)
    print(f"\nReport: {folder / REPORT}")
    files = f"{folder / 'net.json'} {folder / 'readings.csv'}"
    print(f"Try its input yourself; the lengths are exact: impid estimate {files} --length-std 0 -o out")
    return Exit.DONE


def _free_name(overwrite: bool) -> Path:
    names = (Path(FOLDER if number == 1 else f"{FOLDER}-{number}") for number in count(1))
    return next(name for name in names if overwrite or not name.exists())


def _simulate(truth: Net, args: Namespace) -> pd.DataFrame:
    feeder = f"the IEEE European LV feeder's {len(truth.load)} households"
    if args.method == "polytope":
        step(args, f"Simulating {feeder} as in the paper: 10 exact snapshots")
        return simulate_measurements(truth, snapshots=10, unbalanced=args.unbalanced, seed=args.seed)
    step(args, f"Simulating {feeder}: {args.days * 96} quarter-hours, voltages rounded to {VOLTAGE_STEP_V} V")
    return simulate_measurements(
        truth, days=args.days, unbalanced=args.unbalanced, voltage_step_v=VOLTAGE_STEP_V, seed=args.seed
    )


def _beside_truth(result: Result, truth: Net) -> pd.DataFrame:
    lines, true = result.lines, truth.line
    columns = {
        "metres": true.length_km * 1e3,
        "true_type": true.std_type,
        "found_type": lines.std_type,
        "probability": lines.probability,
        "true_r_mohm": true.r_ohm_per_km * true.length_km * 1e3,
        "found_r_mohm": lines.r_ohm * 1e3,
        "status": lines.status,
        "reason": lines.reason,
    }
    return pd.DataFrame(columns).rename_axis("line")


def _excerpt(comparison: pd.DataFrame) -> str:
    """Evenly spaced rows, so that the choice flatters nothing."""
    rows = comparison.iloc[:: -(-len(comparison) // ROWS)].reset_index()
    table = rows.to_string(index=False, float_format="{:.2f}".format, formatters={"metres": "{:.1f}".format})
    return f"{table}\n({len(rows)} of {len(comparison)} lines; beside_truth.csv has all)"


def _verdict(comparison: pd.DataFrame) -> str:
    right, sure = comparison.found_type == comparison.true_type, comparison.status == "identified"
    by_length = comparison.metres[right].sum() / comparison.metres.sum()
    return (
        f"The likeliest type is the true one for {right.sum()} of {len(right)} lines, {by_length:.0%} of the length.\n"
        f"Called identified: {sure.sum()} lines, of which {(right & sure).sum()} are right.\n"
        f"Left open: {(~sure).sum()} lines. Their probabilities promise {comparison.probability[~sure].sum():.0f} "
        f"right, and {(right & ~sure).sum()} are."
    )

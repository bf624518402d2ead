"""`impid demo`."""

import copy
import sys
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..demo import hide_types, ieee_feeder
from ..estimate import estimate_impedances
from ..output import check_folder, whole_folder, write_csv
from ..result import Result
from ..simulate import simulate_measurements
from ..tables import Net
from .console import Exit, show_findings, step
from .folder import map_crs, write_results
from .inputs import make_method
from .summary import what_to_do

FOLDER = "impid-demo"
METERS: dict[str, Any] = {"averaged": True, "voltage_step_v": 0.1, "gain_std": 0.002, "gaps": 0.01, "spikes": 0.0005}
LENGTH_STD = 0.03
WRONG_RECORDS, LEAST_KM, LEAST_FACTOR = 6, 0.01, 1.3  # on lines this long, and this far off in resistance
SOURCE = {"s_sc_max_mva": 20.0, "rx_max": 0.1}  # the original's transformer, of 800 kVA and 4 %
CRS = "EPSG:27700"  # the original names none; in the British grid its coordinates lie near Manchester


def run(args: Namespace) -> Exit:
    folder = args.output or _free_name(args.overwrite)
    check_folder(folder, args.overwrite)
    truth = ieee_feeder()
    truth["crs"], truth.bus.loc[0, "name"] = CRS, "Station"
    truth.ext_grid = truth.ext_grid.assign(**SOURCE)
    net, meas, length_std = (_as_in_the_paper if args.method == "polytope" else _as_in_the_field)(truth, args)
    method = make_method(args.method, [])
    result = estimate_impedances(net, meas, None, method, length_std, args.seed, progress=not args.quiet)

    step(args, f"Writing {folder}")
    comparison, crs = _beside_truth(result, truth), map_crs(None, net)
    with whole_folder(folder, args.overwrite) as stage:
        write_results(result, stage, meas, 3, crs)
        write_csv(comparison, stage / "beside_truth.csv")
        pp.to_json(net, str(stage / "net.json"))
        meas.to_csv(stage / "readings.csv", index=False)

    show_findings([finding for finding in result.findings if finding.severity != "info"], sys.stdout)
    print(f"\n{_verdict(comparison)}\n")
    if comparison.recorded_type.notna().any():
        print(f"{_audit(comparison)}\n")
    files = f"{folder / 'net.json'} {folder / 'readings.csv'} --length-std {length_std:g}"
    print(f"{what_to_do(result, folder)}\n\nTry its input yourself: impid estimate {files} -o out")
    return Exit.DONE


def _free_name(overwrite: bool) -> Path:
    names = (Path(FOLDER if number == 1 else f"{FOLDER}-{number}") for number in count(1))
    return next(name for name in names if overwrite or not name.exists())


def _as_in_the_paper(truth: Net, args: Namespace) -> tuple[Net, pd.DataFrame, float]:
    """The operator's net, its readings, and the relative error of its lengths."""
    step(args, "Simulating the IEEE European LV feeder as in the paper: 10 exact snapshots, and no records")
    meas = simulate_measurements(truth, snapshots=10, unbalanced=bool(args.unbalanced), seed=args.seed)
    return hide_types(truth), meas, 0.0


def _as_in_the_field(truth: Net, args: Namespace) -> tuple[Net, pd.DataFrame, float]:
    unbalanced = args.unbalanced is not False
    households = f"{len(truth.load)} {'single-phase' if unbalanced else 'balanced'} households"
    step(args, f"Simulating the IEEE European LV feeder: {households}, {args.days * 96} quarter-hours")
    step(args, f"  The meters round to {METERS['voltage_step_v']} V, and have gain errors, gaps and spikes.")
    step(args, f"  The recorded lengths are some {LENGTH_STD:.0%} off, and {WRONG_RECORDS} recorded types are wrong.")
    meas = simulate_measurements(truth, days=args.days, unbalanced=unbalanced, whole_net=True, seed=args.seed, **METERS)
    return _as_recorded(truth, np.random.default_rng(args.seed)), meas, LENGTH_STD


def _as_recorded(truth: Net, rng: np.random.Generator) -> Net:
    """A wrong record names one of the two types that are nearest in resistance, of those that differ noticeably."""
    net = copy.deepcopy(truth)
    log_r = np.log(pd.DataFrame(net.std_types["line"]).loc["r_ohm_per_km"].astype(float))
    for line in rng.choice(net.line.index[net.line.length_km >= LEAST_KM], WRONG_RECORDS, replace=False):
        away = (log_r - log_r[net.line.std_type[line]]).abs()
        pp.change_std_type(net, line, str(rng.choice(away[away > np.log(LEAST_FACTOR)].nsmallest(2).index)))
    net.line["length_km"] *= 1 + LENGTH_STD * rng.standard_normal(len(net.line))
    return net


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
        "name": true["name"],
        "recorded_type": lines.recorded_std_type,
        "doubted": lines.index.isin(result.audit().index),
    }
    return pd.DataFrame(columns).rename_axis("line")


def _audit(comparison: pd.DataFrame) -> str:
    """All wrong records and all doubted ones, so that misses and false alarms show too."""
    wrong, doubted = comparison.recorded_type != comparison.true_type, comparison.doubted
    rows = comparison.loc[wrong | doubted, ["name", "metres", "recorded_type", "true_type", "found_type", "status"]]
    rows["audit"] = np.where(doubted, np.where(wrong, "caught", "false alarm"), "missed")[wrong | doubted]
    return (
        f"The audit catches {(wrong & doubted).sum()} of the {wrong.sum()} wrong records, "
        f"and doubts {(doubted & ~wrong).sum()} of the {(~wrong).sum()} right ones:\n"
        f"{rows.to_string(index=False, float_format='{:.0f}'.format)}"
    )


def _verdict(comparison: pd.DataFrame) -> str:
    right, sure = comparison.found_type == comparison.true_type, comparison.status == "identified"
    return (
        f"The likeliest type is the true one for {right.sum()} of {len(right)} lines.\n"
        f"Called identified: {sure.sum()} lines, of which {(right & sure).sum()} are right.\n"
        f"Left open: {(~sure).sum()} lines. Their probabilities add up to {comparison.probability[~sure].sum():.0f}, "
        f"and the likeliest type is right for {(right & ~sure).sum()}."
    )

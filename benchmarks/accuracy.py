"""Accuracy over many feeders and metering systems, beside a plain regression.

The readings come from a four-wire circuit, not from the fit's model: the soil is cold, the cables are longer than the
map says, and each single-phase customer earths the neutral. The fit gets no recorded types and is not told the timing.
"""

import argparse
import copy
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from regression import loop_resistance, paths
from workload import area, estimate, print_table

import pandapower_impid as impid
from pandapower_impid.demo import hide_types, ieee_feeder

COMMON: dict[str, Any] = {"averaged": True, "gain_std": 2e-3, "voltage_std": 2e-4, "voltage_step_v": 0.1}
COMMON |= {"power_std": 0.005, "power_gain_std": 0.005, "gaps": 0.005, "source_unbalance": 0.003, "tap_step": 0.0125}
# The options of `simulate_measurements`, and the minutes over which the regression averages
SYSTEMS: dict[str, tuple[dict[str, Any], int]] = {
    "Quarter-hour means": ({}, 15),
    "Spot voltage, quarter-hour power": ({"voltage_timing": "spot"}, 60),
    "10-minute voltage, half-hour power": ({"interval_min": 30, "voltage_interval_min": 10}, 30),
    "5-minute spot values, clocks 2 minutes off": ({"averaged": False, "interval_min": 5, "clock_offset_min": 2}, 60),
    "Whole volts, no reactive power": ({"voltage_step_v": 1.0, "reactive": "missing"}, 15),
    "Six in ten metered": ({"metered": 0.6}, 15),
}
SOIL_C = (5.0, 15.0)
SLACK = (1.0, 1.04)
LENGTH_STD = 0.05
EARTHING_OHM = (5.0, 100.0)
TWINS = 0.02  # types this close are one cable under two names
BINS = (0, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99, 1)


def feeders(folder: Path | None) -> Iterator[tuple[str, Any]]:
    if folder:
        yield from ((path.stem, pp.from_json(str(path))) for path in sorted(folder.glob("*.json")))
        return
    yield "Kerber rural cable", pn.create_kerber_landnetz_kabel_2()
    yield "Kerber rural overhead", pn.create_kerber_landnetz_freileitung_1()
    yield "Synthetic village", pn.create_synthetic_voltage_control_lv_network("village_2")
    yield "IEEE European LV", ieee_feeder()
    yield from ((f"Street of {houses}", area([houses], seed=houses)) for houses in (12, 20, 30))


def as_mapped(net: Any) -> Any:
    """What the operator knows: no line's type, and a library without second names for the types that are laid."""
    known, laid = hide_types(net), set(net.line.std_type.dropna())
    z = {name: complex(own["r_ohm_per_km"], own["x_ohm_per_km"]) for name, own in net.std_types["line"].items()}
    for name in z.keys() - laid:
        if any(abs(z[name] / z[other] - 1) < TWINS for other in laid & z.keys()):
            del known.std_types["line"][name]
    return known


def as_built(net: Any, rng: np.random.Generator) -> Any:
    """The truth. A line without a zero sequence has that of its type or, failing that, four equal cores."""
    net = copy.deepcopy(net)
    line, types = net.line, pd.DataFrame(net.std_types["line"]).T
    for part in "rx":
        zero = f"{part}0_ohm_per_km"
        of_type = line.std_type.map(pd.Series(types.get(zero), types.index, float))
        line[zero] = pd.Series(line.get(zero), line.index, float).fillna(of_type).fillna(4 * line[f"{part}_ohm_per_km"])
    line[["r_ohm_per_km", "r0_ohm_per_km"]] *= 1 + 0.004 * (rng.uniform(*SOIL_C) - 20)
    line["length_km"] *= rng.uniform(*SLACK) * rng.lognormal(0, LENGTH_STD, len(line))
    return net


def customer_scores(result: Any, truth: Any, plain: pd.Series) -> pd.DataFrame:
    """By metered customer, about the resistance of the conductors out and back, (2 r1 + r0) / 3."""
    line, route, found = truth.line, paths(truth).loc[plain.index], result.buses.loc[plain.index]
    true = route @ ((2 * line.r_ohm_per_km + line.r0_ohm_per_km) / 3 * line.length_km / line.parallel)
    low, high = found.r_loop_ohm_low, found.r_loop_ohm_high
    scores = {"error": abs(found.r_loop_ohm / true - 1), "plain": abs(plain / true - 1)}
    return pd.DataFrame(scores | {"held": true.between(low, high), "width": (high - low) / true})


def line_scores(result: Any, truth: Any) -> pd.DataFrame:
    sure, right = result.lines.status == "identified", result.lines.std_type.fillna("") == truth.line.std_type
    return pd.DataFrame({"right": right, "sure": sure, "sure_and_right": right.astype(float).where(sure)})


def claims(result: Any, truth: Any) -> pd.DataFrame:
    """Every stated probability of a type, and whether it was the true one."""
    table = result.type_probabilities
    true = truth.line.std_type[table.index].to_numpy()[:, None] == table.columns.to_numpy()
    return pd.DataFrame({"stated": table.to_numpy().ravel(), "true": true.ravel()}).query("stated > 0")


def run(options: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each customer and each line of each fit, and the claims."""
    shapes_kw = pd.read_csv(options.shapes) if options.shapes else None
    rows, claimed = [], []
    for seed, (name, net) in enumerate(feeders(options.nets), options.seed):
        rng = np.random.default_rng(seed)
        known, truth = as_mapped(net), as_built(net, rng)
        earthing = dict(zip(net.bus.index, np.exp(rng.uniform(*np.log(EARTHING_OHM), len(net.bus))), strict=True))
        world = COMMON | {"days": options.days, "earthing_ohm": earthing, "shapes_kw": shapes_kw, "seed": seed}
        for system in (list(SYSTEMS)[number - 1] for number in options.systems):
            meters, window_min = SYSTEMS[system]
            meas, start = impid.simulate_measurements(truth, **world | meters), time.process_time()
            try:
                result = estimate(known, meas, length_std=LENGTH_STD, seed=seed)
            except impid.ImpidError as error:
                print(f"No answer for {name}, {system}: {error}", flush=True)
                continue
            cost = pd.DataFrame({"seconds": [time.process_time() - start]})
            scores = customer_scores(result, truth, loop_resistance(known, meas, window_min))
            rows += [
                t.astype(float).assign(system=system, feeder=name) for t in (cost, scores, line_scores(result, truth))
            ]
            claimed.append(claims(result, truth))
    if not rows:
        raise SystemExit("No feeder gave an answer. --nets takes a folder of pandapower JSON files.")
    return pd.concat(rows), pd.concat(claimed)


def print_scores(rows: pd.DataFrame, by: str) -> None:
    columns = {
        "error": ("Loop R error, %", 1),
        "plain": ("Regression's, %", 1),
        "held": ("In the 90 % range, %", 0),
        "width": ("Its width, %", 1),
        "right": ("Types right, %", 0),
        "sure": ("Identified, %", 0),
        "sure_and_right": ("Of these right, %", 1),
    }

    def cells(own: pd.DataFrame) -> list[object]:
        shares = (f"{100 * own[name].mean():.{digits}f}".replace("nan", "-") for name, (_, digits) in columns.items())
        return [own.seconds.count(), *shares, f"{own.seconds.median():.1f}"]

    print_table(
        f"By {by}: means over the metered customers and over the lines",
        [by.capitalize(), "Fits", *(title for title, _ in columns.values()), "Median CPU, s"],
        ([name, *cells(own)] for name, own in (*rows.groupby(by, sort=False), ("All", rows))),
    )


def calibration(claimed: pd.DataFrame) -> pd.DataFrame:
    groups = claimed.groupby(pd.cut(claimed.stated.clip(upper=1), BINS), observed=True)
    return groups.agg(claims=("true", "size"), stated=("stated", "mean"), true=("true", "mean"))


def plot_calibration(bins: pd.DataFrame, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(5.2, 4.6), layout="constrained")
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=1, label="Perfect")
    ax.plot(bins.stated, bins.true, marker="o", color="#0072B2", label="All feeders and metering systems")
    ax.set(xlabel="Stated probability of a type", ylabel="How often it was the true type")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser, numbers = argparse.ArgumentParser(description=__doc__), range(1, len(SYSTEMS) + 1)
    parser.add_argument(
        "--nets", type=Path, help="a folder of pandapower JSON files, each one radial station with types"
    )
    parser.add_argument("--shapes", type=Path, help="a CSV file of kW: a header, a column a household, a row a minute")
    parser.add_argument(
        "--systems", type=int, nargs="+", choices=numbers, default=numbers, help="rows of the first table"
    )
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="write the reliability diagram here")
    options = parser.parse_args()
    rows, claimed = run(options)
    print_scores(rows, "system")
    print_scores(rows, "feeder")
    bins = calibration(claimed)
    print_table(
        "Calibration: the stated probabilities of types",
        ["Stated, %", "Claims", "Mean stated, %", "True, %"],
        (
            [f"{100 * at.left:g} to {100 * at.right:g}", count, f"{100 * stated:.1f}", f"{100 * true:.1f}"]
            for at, count, stated, true in bins.itertuples()
        ),
    )
    if options.plot:
        plot_calibration(bins, options.plot)


if __name__ == "__main__":
    main()

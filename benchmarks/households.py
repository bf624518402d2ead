"""Fourteen real households: how the estimate predicts the half of the series that it has not seen.

The readings are `datafilt.mat` from github.com/mpengwah/Topology-Identification, by Pengwah Abu, who also drew the
tree. They come without a licence, so download them yourself. No true impedance is known; lengths and types are guesses.

    python benchmarks/households.py datafilt.mat
    python benchmarks/households.py datafilt.mat --export folder   # net.json and readings.csv, for `impid estimate`
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.io import loadmat

import pandapower_impid as impid

# Buses 1 to 14 are the meters, and 20 to 26 the poles
FED_FROM = {21: 20, 22: 20, 23: 20, 24: 22, 25: 24, 26: 21}
FED_FROM |= dict(enumerate([20, 21, 22, 21, 23, 20, 24, 22, 25, 23, 26, 23, 25, 26], 1))
METERS = np.arange(1, 15)
OHM_PER_KM = {"Al 150": 0.206, "Al 95": 0.32, "Al 50": 0.641, "Al 25": 1.2, "Cu 10": 1.83, "Cu 6": 3.08}
SPAN_KM, SERVICE_KM = 0.04, 0.02


def street(stretch: float = 1.0) -> pp.pandapowerNet:
    net = pp.create_empty_network("Fourteen households", add_stdtypes=False)
    for name, r in OHM_PER_KM.items():
        pp.create_std_type(net, {"r_ohm_per_km": r, "x_ohm_per_km": 0.1, "c_nf_per_km": 0, "max_i_ka": 0.1}, name)
    for bus in [20, *FED_FROM]:
        pp.create_bus(net, 0.415, f"House {bus}" if bus in METERS else f"Pole {bus - 19}", bus)
    pp.create_ext_grid(net, 20)
    pp.create_loads(net, METERS, 0.001, name=net.bus.name[METERS].tolist())
    for bus, above in FED_FROM.items():
        km = stretch * (SERVICE_KM if bus in METERS else SPAN_KM)
        pp.create_line_from_parameters(net, above, bus, km, 1.0, 0.1, 0, 0.1, f"To {net.bus.name[bus].lower()}")
    return net


def readings(path: str) -> pd.DataFrame:
    mat = loadmat(path)
    volts, amps, factor = (mat[name].T for name in ("Vnew", "Inew", "PFnew"))
    index = pd.MultiIndex.from_product([range(len(volts)), METERS], names=["time", "bus"])
    watts, var = volts * amps * np.abs(factor), np.copysign(volts * amps * np.sqrt(1 - factor**2), factor)
    columns = {"phase": "a", "p_kw": watts.ravel() / 1e3, "q_kvar": var.ravel() / 1e3, "vm_v": volts.ravel()}
    return pd.DataFrame(columns, index).reset_index()


def on_the_way() -> np.ndarray:
    """(meters, lines) 1 for each line between the first pole and a meter."""
    ways = pd.DataFrame(0.0, METERS, list(FED_FROM))
    for meter in METERS:
        bus = meter
        while bus in FED_FROM:
            ways.loc[meter, bus], bus = 1.0, FED_FROM[bus]
    return ways.to_numpy()


def equations(meas: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The changes of each voltage against the street's mean, and their slopes by the lines' loop R and then X."""
    p, q, volts = (meas.pivot(index="time", columns="bus", values=name).to_numpy() for name in meas.columns[-3:])
    ways = on_the_way()
    slopes = np.concatenate([(-1e3 * power / volts @ ways)[:, None] * (ways - ways.mean(0)) for power in (p, q)], 2)
    return np.diff(slopes, axis=0).reshape(-1, slopes.shape[2]), np.diff(volts.T - volts.mean(1)).T.ravel()


def by_regression(meas: pd.DataFrame) -> np.ndarray:
    return np.linalg.lstsq(*equations(meas), rcond=None)[0]


def by_estimate(meas: pd.DataFrame, stretch: float) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", impid.ImpidWarning)
        line = impid.estimate_impedances(street(stretch), meas, length_std=0.5).calibrated_net().line
    loops = [(2 * line[f"{part}_ohm_per_km"] + line[f"{part}0_ohm_per_km"]) * line.length_km / 3 for part in "rx"]
    return np.concatenate(loops)


def apart(ohm: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Per cent, of the loop resistance between each two meters."""
    ways, (first, second) = on_the_way(), np.triu_indices(len(METERS), 1)
    between = np.abs(ways[first] - ways[second])
    return 100 * np.abs(between @ ohm[: len(FED_FROM)] / (between @ other[: len(FED_FROM)]) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--export", type=Path)
    args = parser.parse_args()
    meas = readings(args.file)
    if args.export:
        args.export.mkdir(parents=True, exist_ok=True)
        pp.to_json(street(), args.export / "net.json")
        meas.to_csv(args.export / "readings.csv", index=False)
        return
    halves = [half for _, half in meas.groupby(meas.time > meas.time.median())]
    fits = {"A regression on the changes": [by_regression(half) for half in halves]}
    for name, stretch in {"as guessed": 1, "halved": 0.5, "times 2.5": 2.5, "left empty": np.nan}.items():
        fits[f"Lengths {name}"] = [by_estimate(half, stretch) for half in halves]
    print("| Fit | Error on the other half, V | Halves apart, % | At worst, % | From the regression, % |")
    print("|---|---|---|---|---|")
    for name, (first, second) in fits.items():
        tests = zip((second, first), map(equations, halves), strict=True)
        error = np.mean([np.std(volts - slopes @ ohm) for ohm, (slopes, volts) in tests])
        gap, off = apart(first, second), apart(first + second, sum(next(iter(fits.values()))))
        print(f"| {name} | {error:.3f} | {np.median(gap):.1f} | {gap.max():.0f} | {np.median(off):.1f} |")


if __name__ == "__main__":
    main()

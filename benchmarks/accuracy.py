"""How much data, of what quality, buys what: `Posterior` beside `Polytope` and bounded least squares.

All three get the same readings of the reduced IEEE feeder, its eight types as the library, and no records.
Figures are means over the draws. With --plot, the stated probabilities are drawn against how often they came true.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear
from workload import estimate, print_table

import pandapower_impid as impid
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.inference.linalg import cholesky
from pandapower_impid.core.inference.rounds import regress
from pandapower_impid.demo import hide_types, ieee_feeder

VOLTAGES: dict[str, dict[str, float]] = {
    "exact": {},
    "0.1 V steps": {"voltage_step_v": 0.1},
    "0.1 % noise": {"voltage_std": 1e-3, "power_std": 0.005},
    "0.5 % noise": {"voltage_std": 5e-3, "power_std": 0.005},
}
SNAPSHOTS = (10, 96, 672, 2880)
FIELD = {"averaged": True, "gain_std": 2e-3, "voltage_std": 2e-4, "voltage_step_v": 0.1, "power_std": 0.005}
FIELD |= {"gaps": 0.02, "spikes": 0.001}
FIELD_LENGTH_STD = 0.05
METHODS = {"Posterior": impid.Posterior(), "Polytope": impid.Polytope()}
TRUTH = ieee_feeder()


def least_squares(net: Any, meas: pd.DataFrame) -> pd.DataFrame:
    """Within the box of the library, with the AC terms and weights of `Posterior`; each line takes the nearest type."""
    (part,) = Study(net, meas, Assumptions(length_std=0.0)).parts()
    assert part.model is not None
    feeder, likelihood = part.model.feeder, regress(part.model).update.likelihood
    km, library = feeder.lines.km, feeder.library.ohm_per_km
    to_chains = np.kron((feeder.chain == np.arange(feeder.n_chains)[:, None]) * km, np.eye(2))
    root = cholesky(likelihood.precision + 1e-12 * np.diag(np.diag(likelihood.precision)))
    seen = root.T @ likelihood.centre + np.linalg.solve(root, likelihood.gradient)
    bounds = np.tile(0.9 * library.min(0), len(km)), np.tile(1.1 * library.max(0), len(km))
    per_km = lsq_linear(root.T @ to_chains, seen, bounds, "bvls").x.reshape(-1, 2)
    nearest = np.linalg.norm(per_km[:, None] - library, axis=2).argmin(1)
    columns = {"std_type": np.array(feeder.library.names)[nearest], "r_ohm": per_km[:, 0] * km}
    return pd.DataFrame(columns, feeder.lines.label).sort_index()


def path_matrix() -> np.ndarray:
    """Customers by lines."""
    graph = nx.from_pandas_edgelist(TRUTH.line.reset_index(names="line"), "from_bus", "to_bus", "line")
    paths = nx.single_source_shortest_path(graph, 0)
    lines = ([graph.edges[pair]["line"] for pair in nx.utils.pairwise(paths[bus])] for bus in TRUTH.load.bus)
    return np.array([TRUTH.line.index.isin(own) for own in lines], float)


def scores(lines: pd.DataFrame) -> dict[str, float]:
    """In per cent. By phase, a customer's path is its loop impedance, (2 r1 + r0) / 3."""
    true = TRUTH.line.r_ohm_per_km * TRUTH.line.length_km
    found, loop = lines.r_ohm, true
    if "r0_ohm" in lines:
        found, loop = 2 * lines.r_ohm + lines.r0_ohm, 2 * true + TRUTH.line.r0_ohm_per_km * TRUTH.line.length_km
    right, paths = lines.std_type == TRUTH.line.std_type, path_matrix()
    figures = {"right": right.mean(), "path": np.abs(paths @ found / (paths @ loop) - 1).mean()}
    if "status" in lines:
        sure, covered = lines.status == "identified", true.between(0.999 * lines.r_ohm_low, 1.001 * lines.r_ohm_high)
        figures |= {"sure": sure.mean(), "wrong": (sure & ~right).mean(), "covered": covered.mean()}
    return {name: 100 * value for name, value in figures.items()}


def claims(result: impid.Result) -> pd.DataFrame:
    """Every stated probability of a type, and whether it was the true one."""
    table = result.type_probabilities
    true = TRUTH.line.std_type.to_numpy()[:, None] == table.columns.to_numpy()
    return pd.DataFrame({"stated": table.to_numpy().ravel(), "true": true.ravel()})


def compare(draws: int) -> pd.DataFrame:
    """Prints the table, and returns the claims."""
    rows, claimed, net = [], [], hide_types(TRUTH)
    for (voltages, errors), count, seed in product(VOLTAGES.items(), SNAPSHOTS, range(draws)):
        meas = impid.simulate_measurements(TRUTH, days=-(-count // 96), snapshots=count, seed=seed, **errors)
        found = {"Least squares": least_squares(net, meas)}
        for name, method in METHODS.items():
            try:
                result = estimate(net, meas, method=method, length_std=0.0, seed=seed)
            except impid.ImpidError:
                continue
            found[name] = result.lines
            claimed.append(claims(result).assign(method=name))
        rows += [
            {"voltages": voltages, "count": count, "method": name} | scores(lines) for name, lines in found.items()
        ]

    table = pd.DataFrame(rows).groupby(["voltages", "count", "method"], sort=False)
    means, runs = table.mean().unstack(sort=False), table.size().groupby("method").sum()
    order = [*METHODS, "Least squares"]
    print_table(
        f"Balanced, exact lengths, {draws} draws; three figures are {' / '.join(order)}",
        ["Voltages", "Snapshots", "Types right, %", "Path R error, %", "Identified, %", "But wrong, %", "In range, %"],
        (
            [
                *case,
                " / ".join(f"{row['right', m]:.0f}" for m in order),
                " / ".join(f"{row['path', m]:.2f}" for m in order),
                f"{row['sure', 'Posterior']:.0f}",
                f"{row['wrong', 'Posterior']:.1f}",
                f"{row['covered', 'Posterior']:.0f}",
            ]
            for case, row in means.iterrows()
        ),
    )
    print(f"\nRuns that gave a result: {runs.to_dict()}")
    return pd.concat(claimed)


def field(draws: int) -> pd.DataFrame:
    """Prints the table, and returns the claims."""
    rows, claimed = [], []
    for unbalanced, days, seed in product((False, True), (1, 7, 30), range(draws)):
        net = hide_types(TRUTH)
        net.line["length_km"] *= np.random.default_rng(seed).normal(1, FIELD_LENGTH_STD, len(net.line))
        meas = impid.simulate_measurements(TRUTH, days=days, unbalanced=unbalanced, seed=seed, **FIELD)
        result = estimate(net, meas, length_std=FIELD_LENGTH_STD, seed=seed)
        rows.append({"customers": "Single-phase" if unbalanced else "Balanced", "days": days} | scores(result.lines))
        claimed.append(claims(result).assign(method="Posterior, field conditions"))
    means = pd.DataFrame(rows).groupby(["customers", "days"]).mean()
    print_table(
        f"Posterior under field conditions, {draws} draws",
        ["Customers", "Days", "Types right, %", "Path R error, %", "Identified, %", "But wrong, %", "In range, %"],
        ([*case, *(f"{v:.{d}f}" for v, d in zip(row, (0, 2, 0, 1, 0), strict=True))] for case, row in means.iterrows()),
    )
    return pd.concat(claimed)


def plot_reliability(claimed: pd.DataFrame, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(5.2, 4.6), layout="constrained")
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=1, label="Perfect")
    styles = zip(("#0072B2", "#D55E00", "#009E73"), "os^", strict=True)
    for (name, own), (colour, marker) in zip(claimed.groupby("method", sort=False), styles, strict=True):
        bins = own.groupby(np.digitize(own.stated, [0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95]))[
            ["stated", "true"]
        ].mean()
        ax.plot(bins.stated, bins.true, marker=marker, color=colour, label=name)
    ax.set(xlabel="Stated probability of a type", ylabel="How often it was the true type")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--plot", type=Path, help="write the reliability diagram here")
    options = parser.parse_args()
    claimed = pd.concat([compare(options.draws), field(options.draws)])
    if options.plot:
        plot_reliability(claimed, options.plot)


if __name__ == "__main__":
    main()

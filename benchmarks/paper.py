"""The paper's experiments on the reduced IEEE feeder, with the method as published and with its defaults here.

MAPE* is the paper's measure: the error of whichever sample lies closest to the truth, which a user cannot pick.
Beside it stands the error of `best_net()`, which a user gets. Figures are medians over the draws that gave a result.
"""

import argparse
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from workload import estimate, print_machine, print_table

import pandapower_impid as impid
from pandapower_impid.demo import hide_types, ieee_feeder

POWER_FACTOR = 0.95
DEFAULT = impid.Polytope(n_samples=30_000)
PUBLISHED = replace(DEFAULT, relinearize=False, keep_sums=False, upper_line=(0.03, 0.068), lower_line=(0.017, 0.061))
HEADER = ["MAPE* R, %", "Its range", "MAPE* X, %", "best_net R, %", "best_net X, %", "Sure", "Sure but wrong", "Failed"]


@dataclass(frozen=True)
class Setting:
    snapshots: int = 10
    length_noise: float = 0.0  # relative standard deviation
    power_noise: float = 0.0  # relative half-width of a uniform error
    voltage_noise: float = 0.0  # pu, standard deviation
    sum_chains: bool = False


def draw(setting: Setting, seed: int) -> tuple[Any, Any, pd.DataFrame]:
    """The true net, the net as the operator has it, and the readings."""
    truth, rng = ieee_feeder(), np.random.default_rng(seed)
    meas = impid.simulate_measurements(
        truth,
        interval_min=1,
        snapshots=setting.snapshots,
        power_factor=POWER_FACTOR,
        root_swing=0.0,
        voltage_std=setting.voltage_noise,
        seed=seed,
    )
    meas[["p_mw", "q_mvar"]] *= 1 + setting.power_noise * rng.uniform(-1, 1, (len(meas), 2))
    net = hide_types(truth)
    net.line["length_km"] *= rng.normal(1, setting.length_noise, len(net.line))
    return truth, net, meas


def scores(setting: Setting, method: impid.Polytope, length_std: float, seed: int) -> list[float]:
    truth, net, meas = draw(setting, seed)
    library = list(truth.std_types["line"])
    result = estimate(net, meas, library=library, method=method, length_std=length_std, seed=seed)
    groups = impid.check_identifiability(net, meas).lines.chain if setting.sum_chains else net.line.index
    summing, best = pd.get_dummies(groups).to_numpy(float), result.best_net().line

    def mape(ohm: Any, part: str) -> float:
        true = (truth.line[f"{part}_ohm_per_km"] * truth.line.length_km).to_numpy()
        return 100 * np.abs(np.atleast_2d(ohm) @ summing / (true @ summing) - 1).mean(1).min()

    sure = result.lines.status == "identified"
    return [
        *(mape(getattr(result.samples, f"{part}_ohm"), part) for part in "rx"),
        *(mape(best[f"{part}_ohm_per_km"] * best.length_km, part) for part in "rx"),
        sure.sum(),
        (sure & (result.lines.std_type != truth.line.std_type)).sum(),
    ]


def row(setting: Setting, method: impid.Polytope, draws: int, length_std: float = 0.0) -> list[str]:
    runs, failures = [], Counter[str]()
    for seed in range(draws):
        try:
            runs.append(scores(setting, method, length_std, seed))
        except impid.ImpidError as error:
            failures[next(finding.code for finding in error.findings if finding.severity == "error")] += 1
    failed = f"{failures.total()} of {draws}" + (f" ({', '.join(failures)})" if failures else "")
    if not runs:
        return [*[""] * (len(HEADER) - 1), failed]
    r, x, best_r, best_x, sure, wrong = np.median(runs, axis=0)
    spread = f"{min(run[0] for run in runs):.2f} to {max(run[0] for run in runs):.2f}"
    return [f"{r:.2f}", spread, f"{x:.2f}", f"{best_r:.2f}", f"{best_x:.2f}", f"{sure:g}", f"{wrong:g}", failed]


def exact_readings(draws: int) -> None:
    methods = {
        "as published, before refinement": replace(PUBLISHED, refine=False),
        "as published": PUBLISHED,
        "re-linearised, `keep_sums=False`": replace(DEFAULT, keep_sums=False),
        "defaults": DEFAULT,
    }
    rows = ([name, *row(Setting(), method, 2 * draws)] for name, method in methods.items())
    print_table("10 snapshots, 30,000 samples", ["Method", *HEADER], rows)
    rows = ([name, *row(Setting(50, sum_chains=True), method, draws)] for name, method in methods.items())
    print_table("50 snapshots, 30,000 samples, chains summed", ["Method", *HEADER], rows)


def noisy_readings(draws: int) -> None:
    published, default = (replace(method, n_samples=1000) for method in (PUBLISHED, DEFAULT))
    penalised = replace(published, rho=0.05, n_samples=100)
    settings = {
        "lengths 2 %": Setting(length_noise=0.02),
        "lengths 5 %": Setting(length_noise=0.05),
        "lengths 5 %, 100 snapshots": Setting(100, length_noise=0.05),
        "powers 0.1 %": Setting(power_noise=0.001),
        "powers 1 %": Setting(power_noise=0.01),
        "powers 5 %": Setting(power_noise=0.05),
        "voltages 0.5 %, 200 snapshots": Setting(200, voltage_noise=0.005),
    }
    rows = []
    for name, setting in settings.items():
        rows.append([name, "as published", *row(setting, penalised if setting.length_noise else published, draws)])
        rows.append([name, "defaults", *row(setting, default, draws, setting.length_noise)])
    title = "Noise; 1,000 samples, but 100 at rho = 0.05 for the published method under wrong lengths"
    print_table(title, ["Noise on", "Method", *HEADER], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5, help="of each case; the first table has twice as many (5)")
    args = parser.parse_args()
    print_machine()
    exact_readings(args.draws)
    noisy_readings(args.draws)


if __name__ == "__main__":
    main()

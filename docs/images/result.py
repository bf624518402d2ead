"""Draws the README's picture: python docs/images/result.py"""

from pathlib import Path

import numpy as np
import pandapower as pp
from matplotlib.figure import Figure

import pandapower_impid as impid
from pandapower_impid import plotting
from pandapower_impid.demo import ieee_feeder

WRONG_RECORDS = 12


def main() -> None:
    truth, net = ieee_feeder(), ieee_feeder()
    rng = np.random.default_rng(0)
    wrong = rng.choice(net.line.index, WRONG_RECORDS, replace=False)
    for line in wrong:
        others = [name for name in net.std_types["line"] if name != truth.line.std_type[line]]
        pp.change_std_type(net, line, rng.choice(others))
    meas = impid.simulate_measurements(truth, days=7, voltage_step_v=0.1)
    result = impid.estimate_impedances(net, meas)

    right, doubted = (result.lines.std_type == truth.line.std_type).sum(), result.audit().index
    titles = {
        "type": f"{right} of {len(net.line)} types right",
        "record": f"{doubted.isin(wrong).sum()} of {WRONG_RECORDS} wrong records found; "
        f"false alarms: {(~doubted.isin(wrong)).sum()}",
    }
    figure = Figure(figsize=(13, 5.2), layout="constrained")
    for ax, (by, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        plotting.plot_map(result, by, ax=ax).set_title(title, loc="left", fontweight="bold")
    caption = (
        f"IEEE European LV feeder with {WRONG_RECORDS} of its records made wrong. "
        "A simulated week of quarter-hour readings, voltages rounded to 0.1 V."
    )
    figure.supxlabel(caption, color="0.35", fontsize=10)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, bbox_inches="tight")
    print(*titles.values(), sep="\n")


if __name__ == "__main__":
    main()

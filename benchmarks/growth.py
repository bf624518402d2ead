"""How an estimate's time and memory grow with the meters, the days, the gaps and the stations, and with bad input.

All figures are ratios to the first row: one cable of 25 single-phase customers, and a fortnight of quarter-hours
without gaps. Times are CPU times. Memory is the peak of what the estimate allocates, from a second, traced run.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from accuracy import COMMON, LENGTH_STD, as_built, as_mapped, customer_scores
from regression import loop_resistance
from workload import HOUSES_PER_STREET, MAINS, area, estimate, print_machine, print_table

import pandapower_impid as impid
from pandapower_impid.core.partition import bundles

TRUNK_KM = 0.008  # between two side streets
MISFILED = 0.08
MOST_REGRESSED = 500  # meters; twice as many take the regression minutes

Case = tuple[Any, Any, pd.DataFrame]  # the truth, the net as the operator has it, and the readings


def one_cable(meters: int) -> Any:
    """A trunk with a side street at each joint."""
    net = area([meters])
    heads, above = net.line.index[net.line.from_bus == 0], 0
    for head in heads if len(heads) > 1 else ():
        pp.create_line(net, above, above := pp.create_bus(net, 0.4), TRUNK_KM, MAINS[0])
        net.line.loc[head, "from_bus"] = above
    return net


def case(net: Any, **options: Any) -> Case:
    truth, world = as_built(net, np.random.default_rng(0)), COMMON | {"days": 14, "gaps": 0.0, "earthing_ohm": 30.0}
    return truth, as_mapped(net), impid.simulate_measurements(truth, **world | options)


def misfiled(truth: Any, net: Any, meas: pd.DataFrame) -> Case:
    """With some services drawn to a joint at random."""
    rng, services = np.random.default_rng(0), net.line.index[net.line.to_bus.isin(net.load.bus)]
    moved = rng.choice(services, round(MISFILED * len(services)), replace=False)
    net.line.loc[moved, "from_bus"] = rng.choice(net.line.from_bus[services], len(moved))
    return truth, net, meas


def reversed_signs(truth: Any, net: Any, meas: pd.DataFrame) -> Case:
    return truth, net, meas.assign(p_mw=-meas.p_mw, q_mvar=-meas.q_mvar)


def cases() -> Iterator[tuple[str, Callable[[], Case]]]:
    street = HOUSES_PER_STREET
    yield "One cable", lambda: case(area([street]))
    for count in (4, 10, 40):
        yield f"{count} cables, {count * street:,} meters", lambda count=count: case(area([count * street]))
    for count in (100, 250, 500):
        yield f"One cable of {count} meters", lambda count=count: case(one_cable(count))
    for days in (140, 365):
        yield f"{days} days", lambda days=days: case(area([street]), days=days)
    for gaps in (0.02, 0.1, 0.3):
        yield f"{100 * gaps:.0f} % gaps", lambda gaps=gaps: case(area([street]), gaps=gaps)
    yield "One cable of 250 meters, 2 % gaps", lambda: case(one_cable(250), gaps=0.02)
    for count in (10, 40):
        yield f"{count} stations", lambda count=count: case(area([street] * count))
    yield "All signs reversed", lambda: reversed_signs(*case(area([street])))
    yield "10 cables, whole volts, 8 % misfiled", lambda: misfiled(*case(area([10 * street]), voltage_step_v=1.0))


def cpu_seconds(work: Callable[[], Any]) -> float:
    """The least of as many runs as fit into five seconds."""
    spent: list[float] = []
    while sum(spent) < 5 and len(spent) < 5:
        start = time.process_time()
        work()
        spent.append(time.process_time() - start)
    return min(spent)


def peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(net: Any, meas: pd.DataFrame) -> tuple[float, float, float]:
    """The estimate's seconds and bytes, and the regression's seconds. That takes one station, not too large."""

    def run() -> None:
        estimate(net, meas, length_std=LENGTH_STD)

    small = len(net.ext_grid) == 1 and len(net.load) <= MOST_REGRESSED
    plain = cpu_seconds(lambda: loop_resistance(net, meas, 15)) if small else np.nan
    return cpu_seconds(run), peak_bytes(run), plain


def growth() -> None:
    estimate(*case(area([HOUSES_PER_STREET]), gaps=0.02)[1:], length_std=LENGTH_STD)  # compiles
    rows = {name: measure(*make()[1:]) for name, make in cases()}
    seconds, memory, _ = rows["One cable"]
    print_table(
        f"In units of the first row's estimate, which took {seconds:.2f} s and {memory / 1e6:.0f} MB",
        ["Input", "Time", "Memory", "The regression's time"],
        [
            [name, f"{own / seconds:.1f}", f"{peak / memory:.1f}", f"{plain / seconds:.1f}".replace("nan", "")]
            for name, (own, peak, plain) in rows.items()
        ],
    )


def price_of_cuts(meters: int) -> None:
    truth, net, meas = case(one_cable(meters), gaps=0.02)
    plain, rows = loop_resistance(net, meas, 15), []
    for name, longest in (("In parts", bundles.LONG_CABLE), ("Whole", len(net.line))):
        bundles.LONG_CABLE, start = longest, time.process_time()
        result = estimate(net, meas, length_std=LENGTH_STD)
        seconds, scores = time.process_time() - start, 100 * customer_scores(result, truth, plain).mean()
        right = 100 * (result.lines.std_type == truth.line.std_type).mean()
        rows.append([name, f"{seconds:.1f}", *(f"{scores[k]:.1f}" for k in ("error", "width", "held")), f"{right:.0f}"])
    header = ["Solved", "Seconds", "Loop R error, %", "Range, %", "In the range, %", "Types right, %"]
    print_table(f"One cable of {meters} meters", header, rows)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_machine()
    growth()
    price_of_cuts(250)


if __name__ == "__main__":
    main()

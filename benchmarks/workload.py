"""What the benchmarks of speed and memory share: synthetic areas, a stopwatch and Markdown tables."""

import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from statistics import median
from typing import Any

import pandapower_impid as impid

MAINS = ("4c_35", "4c_1", "4c_95_SAC_XC", "4c_70")  # from the thickest
SERVICES = ("35_SAC_XSC", "2c_16")
HOUSES_PER_STREET = 25
METER_ERRORS: dict[str, Any] = {"voltage_std": 2e-4, "voltage_step_v": 0.1, "power_std": 0.005}


def area(customers: Sequence[int], seed: int = 0) -> Any:
    """A net with a feeder for each number of customers: streets of tapering mains, in the IEEE feeder's types."""
    import numpy as np
    import pandapower as pp

    from pandapower_impid.demo import ieee_feeder

    rng = np.random.default_rng(seed)
    lines, roots, houses, bus = [], [], [], 0
    for count in customers:
        roots.append(bus)
        for house in range(count):
            along = house % HOUSES_PER_STREET
            main = MAINS[along * len(MAINS) // HOUSES_PER_STREET]
            lines.append((bus - 1 if along else roots[-1], bus + 1, rng.uniform(0.008, 0.025), main))
            lines.append((bus + 1, bus + 2, rng.uniform(0.005, 0.03), SERVICES[rng.integers(len(SERVICES))]))
            bus += 2
            houses.append(bus)
        bus += 1
    net = pp.create_empty_network(add_stdtypes=False)
    net.std_types["line"] = ieee_feeder().std_types["line"]
    pp.create_buses(net, bus, 0.4)
    pp.create_lines(net, *map(list, zip(*lines, strict=True)))
    pp.create_loads(net, houses, 0.001)
    for root in roots:
        pp.create_ext_grid(net, root)
    return net


def estimate(net: Any, meas: Any, **options: Any) -> Any:
    """With the defaults, on the CPU, and silent. A feeder that fails would flatter the time, so it ends the run."""
    with warnings.catch_warnings(action="ignore", category=impid.ImpidWarning):
        result = impid.estimate_impedances(net, meas, device="cpu", progress=False, **options)
    if errors := [finding for finding in result.findings if finding.severity == "error"]:
        raise impid.ImpidError(*errors)
    return result


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def warm_seconds(work: Callable[[], Any], runs: int) -> float:
    """The median wall time, after a run that is not counted."""
    work()
    return median(timed(work)[0] for _ in range(runs))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine() -> None:
    print(f"{os.cpu_count()} cores, {platform.machine()} {platform.system()}, Python {platform.python_version()}")

"""Each task that can run on a GPU, on the CPU and on the device, with the difference between their results.

Times include the transfers and exclude compilation. Without a device, only the CPU's column is filled.
A second table gives the share of an estimate's time on one core that is in code which a GPU would take over.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np
from toolchains import paper_case
from workload import METER_ERRORS, area, estimate, print_machine, print_table, timed

import pandapower_impid as impid
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.arrays import Floats
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.kernels.device import cuda_obstacle, simulated
from pandapower_impid.core.kernels.threads import threads
from pandapower_impid.core.measurement.batches import Batches
from pandapower_impid.core.measurement.model import Model
from pandapower_impid.core.polytope import neighbours, pipeline

SIZES = ((55, 30), (55, 365), (300, 365))  # meters and days


def street(meters: int, days: int) -> tuple[Any, Any]:
    net = area([meters])
    return net, impid.simulate_measurements(net, days=days, gaps=0.002, **METER_ERRORS)


def tasks(samples: int, replicas: int, days: int) -> dict[str, Callable[[str], Floats]]:
    """By name, a function from the device to some figures that should not depend on it."""
    net, meas, library, model = paper_case()
    options, tools, rng = impid.Polytope(n_steps=20), pipeline.toolchain("native"), np.random.default_rng(0)
    body = pipeline.bound(pipeline.make_region(model, options, tools, rng), options)
    view = pipeline.survey(body, options)
    points = pipeline.sample(body, view.free, samples, tools, rng, "cpu")

    (part,) = Study(*street(55, days), Assumptions()).parts()

    def fit(device: str) -> Floats:
        return regress(Model(part.model.feeder, part.model.meters), device=device).chain_ohm

    def walk(device: str) -> Floats:
        return pipeline.sample(body, view.free, samples, tools, rng, device).mean(0)

    def refine(rho: float) -> Callable[[str], Floats]:
        return lambda device: pipeline.draw_to_library(body, view, points, replace(options, rho=rho), rng, device).ohm

    def graph(device: str) -> Floats:
        search = neighbours.neighbours_by_cuml if device == "cuda" else neighbours.neighbours_by_numpy
        return search(points.reshape(samples, -1), neighbours.DEFAULT_NEIGHBOURS)[0].max(1)

    def posterior(device: str) -> Floats:
        method = impid.Posterior(replicas=replicas, sweeps=20)
        with warnings.catch_warnings(action="ignore"):  # so few sweeps leave the replicas apart
            result = impid.estimate_impedances(net, meas, library, method, device=device, progress=False)
        return result.lines.r_ohm.to_numpy()

    return {
        f"The fit of 55 meters over {days} days": fit,
        "Hit-and-run": walk,
        "Snapping to the library": refine(0.0),
        f"Descent with a penalty, {options.n_steps} steps": refine(0.05),
        "Neighbour graph (cuML)": graph,
        f"`Posterior`, {replicas} replicas": posterior,
    }


def movable_share(meters: int, days: int) -> list[object]:
    """All work on a batch of snapshots goes through `Batches.map`, and runs where the batch lies."""
    (net, meas), spent, over_batches = street(meters, days), [], Batches.map

    def clocked(self: Batches, work: Callable[[Any], Any], items: Any = None) -> Any:
        def of_one(item: Any) -> Any:
            start, value = time.process_time(), work(item)
            spent.append(time.process_time() - start)
            return value

        return over_batches(self, of_one, items)

    with patch.object(Batches, "map", clocked), threads(1):
        start = time.process_time()
        estimate(net, meas)
        total = time.process_time() - start
    return [meters, days, f"{total:.1f}", f"{100 * sum(spent) / total:.0f} %"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30_000, help="of the polytope (default: 30000)")
    parser.add_argument("--replicas", type=int, default=2048, help="of the posterior's sampler (default: 2048)")
    args = parser.parse_args()
    print_machine()
    obstacle = "the simulator is switched on." if simulated() else cuda_obstacle()
    if obstacle:
        print(f"No GPU is used: {obstacle}")
    rows = []
    with threads():
        warm_up = tasks(100, args.replicas, 30)
        for (name, task), small in zip(tasks(args.samples, args.replicas, 365).items(), warm_up.values(), strict=True):
            small("cpu")
            cpu, expected = timed(partial(task, "cpu"))
            rows.append([name, f"{cpu:.3f}", "", "", ""])
            if not obstacle and ("cuML" not in name or find_spec("cuml")):
                small("cuda")
                gpu, got = timed(partial(task, "cuda"))
                difference = np.abs(got - expected).max() / np.abs(expected).max()
                rows[-1][2:] = f"{gpu:.3f}", f"{cpu / gpu:.1f}", f"{difference:.0e}"
    header = ["Task", "CPU, s", "GPU, s", "Speed-up", "Largest relative difference"]
    print_table(f"All but the first on the IEEE feeder, with {args.samples} samples", header, rows)
    header = ["Meters", "Days", "CPU, s", "In code that would move"]
    print_table("`Posterior` on quarter-hours, 0.2 % of them missing", header, (movable_share(*size) for size in SIZES))


if __name__ == "__main__":
    main()

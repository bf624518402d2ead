"""Each task that can run on a GPU, on the CPU and on the device, with the difference between their results.

Times include the transfers and exclude compilation. Without a device, only the CPU's column is filled.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
from toolchains import paper_case
from workload import print_machine, print_table, timed

import pandapower_impid as impid
from pandapower_impid.core.arrays import Floats
from pandapower_impid.core.kernels.device import cuda_obstacle, simulated
from pandapower_impid.core.kernels.threads import threads
from pandapower_impid.core.polytope import neighbours, pipeline


def tasks(samples: int, replicas: int) -> dict[str, Callable[[str], Floats]]:
    """By name, a function from the device to some figures that should not depend on it."""
    net, meas, library, model = paper_case()
    options, tools, rng = impid.Polytope(n_steps=20), pipeline.toolchain("native"), np.random.default_rng(0)
    body = pipeline.bound(pipeline.make_region(model, options, tools, rng), options)
    view = pipeline.survey(body, options)
    points = pipeline.sample(body, view.free, samples, tools, rng, "cpu")

    def walk(device: str) -> Floats:
        return pipeline.sample(body, view.free, samples, tools, rng, device).mean(0)

    def refine(rho: float) -> Callable[[str], Floats]:
        return lambda device: pipeline.draw_to_library(body, view, points, replace(options, rho=rho), rng, device).ohm

    def graph(device: str) -> Floats:
        search = neighbours.neighbours_by_cuml if device == "cuda" else neighbours.neighbours_by_numpy
        return search(points.reshape(samples, -1), neighbours.DEFAULT_NEIGHBOURS)[0].max(1)

    def posterior(device: str) -> Floats:
        method = impid.Posterior(replicas=replicas, sweeps=20)
        return impid.estimate_impedances(
            net, meas, library, method, device=device, progress=False
        ).lines.r_ohm.to_numpy()

    return {
        "Hit-and-run": walk,
        "Snapping to the library": refine(0.0),
        f"Descent with a penalty, {options.n_steps} steps": refine(0.05),
        "Neighbour graph (cuML)": graph,
        f"`Posterior`, {replicas} replicas": posterior,
    }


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
        warm_up = tasks(100, args.replicas)
        for (name, task), small in zip(tasks(args.samples, args.replicas).items(), warm_up.values(), strict=True):
            small("cpu")
            cpu, expected = timed(partial(task, "cpu"))
            rows.append([name, f"{cpu:.3f}", "", "", ""])
            if not obstacle and ("cuML" not in name or find_spec("cuml")):
                small("cuda")
                gpu, got = timed(partial(task, "cuda"))
                difference = np.abs(got - expected).max() / np.abs(expected).max()
                rows[-1][2:] = f"{gpu:.3f}", f"{cpu / gpu:.1f}", f"{difference:.0e}"
    header = ["Task", "CPU, s", "GPU, s", "Speed-up", "Largest relative difference"]
    print_table(f"IEEE feeder, {args.samples} samples", header, rows)


if __name__ == "__main__":
    main()

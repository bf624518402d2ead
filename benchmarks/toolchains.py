"""The paper's method on the native and the published toolchain, stage by stage: 10 snapshots of the IEEE feeder.

Each toolchain runs in a process of its own, after a small run that loads and compiles everything. Needs the extra
`paper`.
"""

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from statistics import median
from typing import Any

import numpy as np
from paper import Setting, draw
from workload import estimate, print_machine, print_table, timed

from pandapower_impid import Polytope
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.kernels.threads import threads
from pandapower_impid.core.measurement.model import Model
from pandapower_impid.core.polytope import pipeline


def paper_case() -> tuple[Any, Any, list[str], Model]:
    """The net, its readings, the library, and the model of the one feeder."""
    truth, net, meas = draw(Setting(), seed=0)
    library = list(truth.std_types["line"])
    model = next(Study(net, meas, Assumptions(library, 0.0)).parts()).model
    assert model is not None
    return net, meas, library, model


def stages(model: Model, options: Polytope) -> dict[str, float]:
    tools, rng, seconds = pipeline.toolchain(options.toolchain), np.random.default_rng(0), {}
    with threads():
        seconds["Rows and re-linearisation"], region = timed(lambda: pipeline.make_region(model, options, tools, rng))
        seconds["Minimax fit and Chebyshev centre"], body = timed(lambda: pipeline.bound(region, options))
        seconds["Free directions"], view = timed(lambda: pipeline.survey(body, options))
        seconds["Rounding and sampling"], samples = timed(
            lambda: pipeline.sample(body, view.free, options.n_samples, tools, rng, "cpu")
        )
        seconds["Refinement and summary"], found = timed(
            lambda: pipeline.conclude(
                body, view, pipeline.draw_to_library(body, view, samples, options, rng, "cpu"), options
            )
        )
        seconds["Thinning"], _ = timed(lambda: options._thin(found.ohm.reshape(len(found.ohm), -1), None))
    return seconds | {"All stages": sum(seconds.values())}


def measure(options: Polytope, runs: int) -> tuple[dict[str, float], float]:
    """Median seconds by stage, and the process's peak memory in MB."""
    net, meas, library, model = paper_case()

    def call(method: Polytope) -> Any:
        return estimate(net, meas, library=library, method=method, length_std=0.0)

    call(replace(options, n_samples=2000)).solution_nets()
    whole = "`estimate_impedances`, which adds screening and tables and does not thin"
    times = [stages(model, options) | {whole: timed(lambda: call(options))[0]} for _ in range(runs)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {stage: median(run[stage] for run in times) for stage in times[0]}, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30_000, help="(default: 30000)")
    parser.add_argument("--runs", type=int, default=3, help="to take the median of (default: 3)")
    args = parser.parse_args()
    print_machine()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (native, our_peak), (published, their_peak) = (
            pool.submit(measure, Polytope(n_samples=args.samples, toolchain=name), args.runs).result()
            for name in ("native", "published")
        )
    rows = [
        [stage, f"{ours:.3f}", f"{published[stage]:.3f}", f"{published[stage] / ours:.1f}"]
        for stage, ours in native.items()
    ]
    rows.append(["Peak memory of the process, MB", f"{our_peak:.0f}", f"{their_peak:.0f}", ""])
    title = f"{args.samples} samples, median of {args.runs} runs"
    print_table(title, ["Stage", "Native, s", "Published, s", "Ratio"], rows)


if __name__ == "__main__":
    main()

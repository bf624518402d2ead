"""The batched sweep against power-grid-model's batch power flow, on the reduced IEEE feeder.

Both start from arrays of powers and return all bus voltage magnitudes, on the same number of threads and with the
same tolerance. Errors are against power-grid-model's Newton-Raphson at a far tighter one. Needs the extra `bench`.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from power_grid_model import PowerGridModel, initialize_array
from workload import print_machine, print_table, warm_seconds

from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.arrays import Floats
from pandapower_impid.core.kernels.sweep import Connections
from pandapower_impid.core.kernels.threads import threads
from pandapower_impid.core.measurement.model import Model
from pandapower_impid.core.network.powerflow import Circuit, solve
from pandapower_impid.demo import ieee_feeder
from pandapower_impid.simulate import simulate_measurements

TOLERANCE = 1e-8  # power-grid-model's default
REFERENCE_TOLERANCE = 1e-12
METHODS = ("iterative_current", "newton_raphson")


def load_case(days: int, unbalanced: bool) -> tuple[Model, Circuit]:
    net = ieee_feeder()
    net.ext_grid["s_sc_max_mva"] = np.nan  # an ideal source
    meas = simulate_measurements(net, days=days, interval_min=1, unbalanced=unbalanced)
    model = next(Study(net, meas, Assumptions()).parts()).model
    assert model is not None
    return model, Circuit.of(model.feeder, model.feeder.lines.recorded_ohm)


def ours(model: Model, circuit: Circuit, count: int) -> Floats:
    level = np.ones((len(model.s_mva), 1, model.feeder.n_phases))
    phases, nodes = model.feeder.n_phases, model.feeder.n_chains + 1
    everywhere = Connections(np.tile(np.arange(nodes), phases), np.eye(phases).repeat(nodes, axis=0))
    with threads(count):
        vm_pu, _ = solve(circuit, model.loads, everywhere, model.s_mva, level, flows=False, tolerance=TOLERANCE)
    return vm_pu.reshape(-1, phases, nodes)


def component(kind: str, ids: np.ndarray, **fields: Any) -> np.ndarray:
    array = initialize_array("input", kind, len(ids))
    for name, value in {"id": ids, **fields}.items():
        array[name] = value
    return array


def rival(model: Model, circuit: Circuit) -> Callable[[str, int, float], Floats]:
    """power-grid-model on the very same tree of chains, with columnar input and output, which is its fastest."""
    feeder, ohm, balanced = model.feeder, circuit.chain_ohm, model.feeder.n_phases == 1
    kind = "sym_load" if balanced else "asym_load"
    sizes = np.cumsum([feeder.n_chains + 1, feeder.n_chains, len(model.loads.node), 1])
    nodes, lines, loads, source = np.split(np.arange(sizes[-1]), sizes[:-1])
    impedance = dict(zip(("r1", "x1", "r0", "x0"), ohm.T, strict=False)) | dict.fromkeys(
        ("c1", "tan1", "c0", "tan0"), 0
    )
    ends = {"from_node": feeder.upstream, "to_node": nodes[1:], "from_status": 1, "to_status": 1}
    grid: Any = PowerGridModel(
        {
            "node": component("node", nodes, u_rated=feeder.vn_kv * 1e3),
            "line": component("line", lines, **ends, **impedance),
            kind: component(kind, loads, node=model.loads.node, status=1, type=0, p_specified=0, q_specified=0),
            "source": component("source", source, node=0, status=1, u_ref=1.0, sk=1e30),
        }
    )
    va = 1e6 * (model.s_mva if balanced else model.s_mva[:, :, None] * model.loads.share)
    update = {kind: {"p_specified": np.ascontiguousarray(va.real), "q_specified": np.ascontiguousarray(va.imag)}}

    def run(method: str, count: int, tolerance: float) -> Floats:
        vm_pu = grid.calculate_power_flow(
            symmetric=balanced,
            error_tolerance=tolerance,
            max_iterations=100,
            calculation_method=method,
            update_data=update,
            threading=count if count > 1 else -1,
            output_component_types={"node": ["u_pu"]},
        )["node"]["u_pu"]
        return vm_pu.reshape(len(va), len(nodes), -1).transpose(0, 2, 1)

    return run


def compare(days: int, unbalanced: bool, runs: int) -> Iterator[list[object]]:
    model, circuit = load_case(days, unbalanced)
    theirs = rival(model, circuit)
    reference = theirs("newton_raphson", 1, REFERENCE_TOLERANCE)
    for count in sorted({1, os.cpu_count() or 1}):
        solvers = {"pandapower_impid": partial(ours, model, circuit, count)}
        solvers |= {f"power-grid-model, {method}": partial(theirs, method, count, TOLERANCE) for method in METHODS}
        seconds = {name: warm_seconds(solver, runs) for name, solver in solvers.items()}
        for name, solver in solvers.items():
            each, ratio = 1e6 * seconds[name] / len(reference), seconds[name] / seconds["pandapower_impid"]
            error = np.abs(solver() - reference).max()
            yield [
                "three-phase" if unbalanced else "balanced",
                count,
                name,
                f"{each:.1f}",
                f"{ratio:.1f}",
                f"{error:.0e}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=10, help="of one-minute snapshots (default: 10)")
    parser.add_argument("--runs", type=int, default=3, help="to take the median of (default: 3)")
    args = parser.parse_args()
    print_machine()
    print_table(
        f"{args.days * 1440} snapshots of 117 buses, median of {args.runs} runs",
        ["Load", "Threads", "Solver", "µs a snapshot", "Time over ours", "Largest error, pu"],
        [row for unbalanced in (False, True) for row in compare(args.days, unbalanced, args.runs)],
    )


if __name__ == "__main__":
    main()

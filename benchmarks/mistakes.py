"""How often an estimate names a mistake, and what the screening costs on sound readings, on the IEEE feeder."""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
from workload import print_machine, print_table

import pandapower_impid as impid
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.measurement.meters import Meters
from pandapower_impid.core.measurement.model import Model
from pandapower_impid.core.screening import screen
from pandapower_impid.core.solve import Job, solve
from pandapower_impid.demo import hide_types, ieee_feeder

FIELD = {"averaged": True, "gain_std": 0.002, "voltage_step_v": 0.1, "power_std": 0.005, "gaps": 0.02, "spikes": 0.001}
NOISES = {"0.1 V": FIELD, "0.1 V and 0.1 %": FIELD | {"voltage_std": 1e-3}}
JOINT_OHM = 0.05
POWER, VOLTAGE = ("p_mw", "q_mvar"), ("vm_pu",)


def simulated(joint: int | None = None, **conditions: Any) -> Model:
    net = ieee_feeder()
    if joint is not None:
        net.line.loc[joint, "r_ohm_per_km"] += JOINT_OHM / net.line.length_km[joint]
    meas = impid.simulate_measurements(net, **conditions)
    (part,) = Study(hide_types(net), meas, Assumptions(sorted(set(net.line.std_type)), 0.05)).parts()
    assert part.model is not None
    return part.model


def mistakes(meters: Meters, with_joint: Meters, rng: np.random.Generator) -> Iterator[tuple[str, str, Meters]]:
    """What is wrong, the code that names it, and the readings."""
    everyone = np.flatnonzero(meters.loaded)
    one, other = rng.choice(everyone, 2, replace=False)

    def changed(columns: Any, names: tuple[str, ...], change: Callable[[Any], Any]) -> Meters:
        arrays: dict[str, Any] = {name: getattr(meters, name).copy() for name in names}
        for array in arrays.values():
            array[:, columns] = change(array[:, columns])
        return replace(meters, **arrays)

    yield "none", "", meters
    for who, columns in (("all meters", everyone), ("one meter", [one])):
        yield f"P and Q reversed, {who}", "power_sign", changed(columns, POWER, np.negative)
        yield f"Q reversed, {who}", "reactive_sign", changed(columns, POWER[1:], np.negative)
        yield f"power one interval late, {who}", "time_shift", changed(columns, POWER, lambda p: np.roll(p, 1, 0))
        yield f"kW as MW, {who}", "scale_mismatch", changed(columns, POWER, lambda p: 1e3 * p)
        yield f"quarter-hour kWh as kW, {who}", "scale_mismatch", changed(columns, POWER, lambda p: p / 4)
    yield "stuck voltage", "bad_meter", changed([one], VOLTAGE, lambda _: 0.99)
    yield "power stuck at 0", "bad_meter", changed([one], POWER, np.zeros_like)
    yield "two meters swapped", "swapped_meters", changed([one, other], POWER + VOLTAGE, np.fliplr)
    rest: dict[str, Any] = {f.name: np.delete(getattr(meters, f.name), one, -1) for f in fields(meters)[1:]}
    yield "a household that the net lacks", "unmetered_load", replace(meters, **rest)
    vm_pu = np.where((meters.time > meters.time[900])[:, None], with_joint.vm_pu, meters.vm_pu)
    yield f"{JOINT_OHM} ohm more in a line from the tenth day", "line_changed", replace(meters, vm_pu=vm_pu)


def verdict(model: Model, code: str) -> str:
    findings = solve(Job(model.feeder, model.meters, impid.Posterior(), 0, "cpu")).findings
    codes = {finding.code for finding in findings if finding.severity != "info"}
    return "silent" if not codes else "named" if codes == {code} else "other"


def cost_ms(days: int) -> list[object]:
    model, spans = simulated(days=days, interval_min=1, voltage_std=1e-3), []
    fit = regress(model, rough=True)
    for work in (lambda: screen(model, lambda _: fit), lambda: regress(model, rough=True)):
        times = []
        for _ in range(5):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
        spans.append(f"{1e3 * np.median(times):.0f}")
    return [days, *spans]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5)
    draws = parser.parse_args().draws
    print_machine()
    print_table("CPU time on sound one-minute readings", ["days", "screening, ms", "fit, ms"], map(cost_ms, (1, 10)))
    counts: dict[str, Counter] = {}
    for noise, conditions in NOISES.items():
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            model, bad = (simulated(line, days=14, seed=seed, **conditions) for line in (None, 10 + 20 * (seed % 5)))
            for name, code, meters in mistakes(model.meters, bad.meters, rng):
                counts.setdefault(name, Counter())[noise, verdict(Model(model.feeder, meters), code)] += 1
    rows = [
        [name, *(" / ".join(str(count[noise, kind]) for kind in ("named", "other", "silent")) for noise in NOISES)]
        for name, count in counts.items()
    ]
    print_table("Two weeks of quarter-hours: named / other findings / silent", ["mistake", *NOISES], rows)


if __name__ == "__main__":
    main()

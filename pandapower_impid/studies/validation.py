"""How well nets predict the voltage readings, by pandapower's own power flow."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.assumptions import Assumptions
from ..adapters.library import with_zero_sequence
from ..adapters.study import Study
from ..adapters.topology import Tree
from ..core.arrays import Floats
from ..core.measurement.meters import NO_PHASE, Meters
from ..core.measurement.model import Model
from ..findings import Finding, ImpidError, ImpidWarning, listing, refusal
from ..results.data import ResultData
from ..results.draws import OHM_COLUMNS
from ..tables import Net, numbers
from .cutter import Cutter
from .replay import Replay

SPIKE_PU = 0.01  # a spike stands out from its meter's other errors by at least this, and by SPIKE_SIGMAS
SPIKE_SIGMAS = 6.0
REPAIRED = {"power_sign", "reactive_sign", "time_shift", "bad_meter", "swapped_meters", "wrong_bus", "wrong_tap"}
RELEVANT = {
    "unmetered_load",
    "no_readings",
    "flow_unused",
}  # of the findings on a feeder; the others concern only the fit


@dataclass(frozen=True)
class Validation:
    table: pd.DataFrame
    findings: list[Finding]


def validate(data: ResultData, meas: Any, n: int, max_snapshots: int) -> pd.DataFrame:
    validation = validation_of(data, meas, n, max_snapshots)
    for finding in validation.findings:
        warnings.warn(f"[{finding.code}] {finding.message}", ImpidWarning, stacklevel=3)
    return validation.table


def validation_of(data: ResultData, meas: Any, n: int, max_snapshots: int) -> Validation:
    for name, value, least in (("n", n, 0), ("max_snapshots", max_snapshots, 1)):
        if not isinstance(value, Integral) or value < least:
            raise refusal("bad_option", f"{name} must be a whole number, {least} or more, not {value!r}.")
    # No type is identified here, so any one of them will do as the library
    assumptions = Assumptions(list(data.writer.type_names[:1]), power_factor=data.power_factor)
    study = Study(data.net, meas, assumptions)
    findings = [finding for finding in study.readings.findings if finding.severity != "info"]
    replays = list(_replays(data, study, max_snapshots, findings))
    if not replays:
        message = "No feeder has readings of both power and voltage to validate with. Check meas."
        raise ImpidError(Finding("no_readings", "error", message), *findings)

    errors: list[dict[str, Floats]] = [{} for _ in replays]
    names = []
    for name, net in _nets(data, n):
        names.append(name)
        net.line = _solvable_lines(data, net.line)
        cutter = Cutter(net)
        for replay, by_net in zip(replays, errors, strict=True):
            by_net[name] = replay.errors(cutter)
    table = pd.concat(map(_summary, replays, errors), ignore_index=True)
    table["net"] = pd.Categorical(table["net"], names)
    return Validation(table, [*findings, *_unrepaired(data), *_unsolved(table)])


def _replays(data: ResultData, study: Study, max_snapshots: int, findings: list[Finding]) -> Iterator[Replay]:
    rows, ohm = data.meters.groupby("root_bus").indices, data.lines.reindex(columns=OHM_COLUMNS)
    assumed = {bus for finding in data.findings if finding.code == "assumed_power_factor" for bus in finding.buses}
    for tree in study.trees:
        if tree.root_bus not in rows:
            continue
        part = study.only([tree]).part(tree)
        findings += [f for f in part.findings if f.code in RELEVANT or f.severity == "error"]
        if part.model is None:
            continue
        if _fed_twice(tree):
            message = f"The feeder at bus {tree.root_bus} is not validated: what its second source feeds in is unknown."
            findings.append(Finding("meshed", "warning", message, buses=(tree.root_bus,)))
            continue
        feeder = part.model.feeder
        meters = _with_assumed_q(_with_corrected_phases(part.model, data.meters.iloc[rows[tree.root_bus]]), assumed)
        fitted = ohm.reindex(feeder.lines.label).to_numpy(float)[:, : feeder.n_parts]
        if replay := Replay.of(tree, Model(feeder, meters), np.nan_to_num(fitted), max_snapshots):
            yield replay


def _fed_twice(tree: Tree) -> bool:
    return any(source.bus not in tree.buses[0] for source in tree.sources)


def _with_corrected_phases(model: Model, fitted: pd.DataFrame) -> Meters:
    """A meter that still bears the label that the fit corrected gets the same correction."""
    meters, names = model.meters, model.feeder.phase_names
    if "recorded_phase" not in fitted:
        return meters
    number = {name: NO_PHASE if not name else at for at, name in enumerate(names)}
    fitted = fitted[fitted.phase.isin(names) & fitted.recorded_phase.isin(names)]
    used = {(m.bus, m.meter, number[m.recorded_phase]): number[m.phase] for m in fitted.itertuples()}
    keys = zip(meters.bus, meters.name, meters.phase, strict=True)
    return replace(meters, phase=np.array([used.get(key, key[2]) for key in keys]))


def _with_assumed_q(meters: Meters, buses: set[int]) -> Meters:
    """Reactive power that is always 0 counts as not measured at the `buses` where the fit took it so."""
    zero = np.array([bus in buses for bus in meters.bus.tolist()]) & meters.loaded
    zero &= (np.nan_to_num(meters.q_mvar) == 0).all(0)
    return replace(meters, q_mvar=np.where(zero, meters.p_mw.clip(0) * meters.tan_phi, meters.q_mvar))


def _nets(data: ResultData, n: int) -> Iterator[tuple[str, Net]]:
    yield "input", data.given_net()
    yield "best", data.best_net()
    yield "calibrated", data.calibrated_net()
    for number, net in enumerate(data.solution_nets(n) if n else (), 1):
        yield f"solution {number}", net


def _solvable_lines(data: ResultData, lines: pd.DataFrame) -> pd.DataFrame:
    """Values that are missing, but have no bearing on the readings, must not stop the power flow."""
    lines = lines.assign(**{column: numbers(lines, column, 0) for column in ("c_nf_per_km", "g_us_per_km")})
    idle = (data.lines.status == "unobserved").to_numpy()
    for column in ("r_ohm_per_km", "x_ohm_per_km"):
        values = numbers(lines, column)
        lines[column] = np.where(idle & np.isnan(values), 0.1, values)
    return with_zero_sequence(lines, data.writer.zero_sequence_ratio)


def _summary(replay: Replay, by_net: dict[str, Floats]) -> pd.DataFrame:
    """One row for each net and sensor, from the (T, M) errors."""
    errors = np.ma.masked_invalid(np.stack(list(by_net.values())))
    # A reading that stands out under every net is the meter's fault
    deviation = np.abs(errors - np.ma.median(errors, axis=1, keepdims=True))
    limit = np.maximum(SPIKE_SIGMAS * 1.4826 * np.ma.median(deviation, axis=1, keepdims=True), SPIKE_PU)
    spike = (deviation > limit).all(axis=0).filled(False)
    errors[:, spike] = np.ma.masked
    usable = (~np.isnan(replay.vm_pu) & ~spike).sum(0)

    meters, sensors, nets = replay.meters, replay.sensors, len(by_net)
    of_sensor = {"bus": meters.bus[sensors], "meter": meters.name[sensors].astype(object)}
    of_sensor["phase"] = np.array(replay.feeder.phase_names, object)[meters.phase[sensors]]
    figures = {
        "rmse_pu": np.sqrt((errors**2).mean(1)),
        "bias_pu": errors.mean(1),
        "std_pu": errors.std(1),
        "max_pu": np.abs(errors).max(1),
    }
    table = pd.DataFrame(
        {
            "net": np.repeat(list(by_net), len(sensors)),
            **{name: np.tile(values, nets) for name, values in of_sensor.items()},
            **{name: values.filled(np.nan).ravel() for name, values in figures.items()},
            "readings": errors.count(1).ravel(),
            "unsolved": (usable - errors.count(1)).ravel(),
            "spikes": np.tile(spike.sum(0), nets),
        }
    )
    return table.assign(root_bus=replay.feeder.root_bus, root_measured=replay.root_measured)


def _unrepaired(data: ResultData) -> list[Finding]:
    if not (codes := [f.code for f in data.findings if f.code in REPAIRED and f.severity == "warning"]):
        return []
    message = (
        f"The fit worked around mistakes in its readings ({listing('finding', codes)}), but the validation takes "
        "readings as they are. If these have the same mistakes, the errors are too large; correct them first."
    )
    return [Finding("unrepaired_readings", "warning", message)]


def _unsolved(table: pd.DataFrame) -> list[Finding]:
    failed = table[table.unsolved > 0]
    message = (
        f"The power flow has no solution for some or all snapshots with {listing('net', map(repr, failed.net))} at "
        f"root {listing('bus', failed.root_bus)}; the column unsolved counts them. In the input net that comes from "
        "placeholder impedances. In the others, check the lines that were skipped, and the unit of the powers."
    )
    return [Finding("no_convergence", "warning", message, buses=tuple(failed.root_bus))] if len(failed) else []

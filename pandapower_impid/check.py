"""What a set of readings can determine, before any fit."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .adapters.assumptions import Assumptions
from .adapters.library import LibraryOption
from .adapters.study import Part, Study
from .core.identifiability import REMEDIES, identifiability
from .core.inference.linearisation import first_point
from .core.kernels.threads import threads
from .core.measurement.balances import balances
from .core.measurement.observations import Observations
from .findings import Finding, ImpidError, listing
from .tables import Net

METER_COLUMNS = ["root_bus", "bus", "meter", "role", "power", "voltage"]


@dataclass(frozen=True, repr=False, eq=False)
class Identifiability:
    """Which impedances exact readings of this kind would determine without the help of a library.

    Attributes:
        lines: Indexed like `net.line`. `determined`; else the `reason`. `chain` is the first line of the run that
            carries the same flow, and `sum_determined` says whether the readings determine that run's sum.
        meters: A row for each customer, monitor and other voltage meter that an estimate would take: `root_bus`, `bus`,
            `meter`, `role`, which of its `power` is used, if any, and whether its `voltage` is.
        findings: What was noticed in the net and the readings, errors first, and a remedy for each reason.
    """

    lines: pd.DataFrame
    findings: tuple[Finding, ...]
    meters: pd.DataFrame

    def __repr__(self) -> str:
        reasons = Counter(self.lines.reason[~self.lines.determined]).most_common()
        codes = dict.fromkeys(f"{finding.code} ({finding.severity})" for finding in self.findings)
        head = f"The readings determine {self.lines.determined.sum()} of {len(self.lines)} lines without a library"
        rows = [f"  {reason}: {count}" for reason, count in reasons]
        return "\n".join([head, *rows, *self._coverage(), f"  findings: {', '.join(codes) or 'none'}"])

    def _coverage(self) -> list[str]:
        customers, monitors = (self.meters[self.meters.role == role] for role in ("customer", "monitor"))
        lacking, rows = customers.bus[customers.power == ""], []
        if len(lacking):
            rows.append(f"  no power readings: {len(lacking)} of {len(customers)} customers, {listing('bus', lacking)}")
        for power, own in monitors.groupby("power"):
            rows.append(f"  flows used ({power}): " if power else "  flows not used: ")
            rows[-1] += listing("monitor", own.meter + " at bus " + own.bus.astype(str))
        return rows


def check_identifiability(
    net: Net, meas: Any, *, library: LibraryOption = None, power_factor: float = 0.95
) -> Identifiability:
    """Say which lines the readings determine, and why not the others. Nothing is fitted, so noise plays no part.

    The arguments are those of `estimate_impedances`. A feeder that cannot be used gets a finding of its own.

    Raises:
        ImpidError: If the input as a whole is unusable.
    """
    study = Study(net, meas, Assumptions(library, power_factor=power_factor))
    left_out, findings, tables = study.outside_trees(), list(study.findings), []
    meters: list[pd.DataFrame] = []
    for part in study.parts():
        try:
            if part.model is not None:
                part.model.feeder.check_size()
        except ImpidError as error:
            part.skip(error.findings)
        findings += part.findings
        left_out |= part.left_out
        if part.model is not None:
            tables.append(_lines(part))
            readings = Observations.of(part.model)
            meters.append(_meters(readings))
            findings += _of_monitors(readings)
    found = pd.concat(tables) if tables else pd.DataFrame(columns=["reason", "chain", "sum_determined"])
    reason = pd.Series([left_out[line][1] for line in net.line.index], net.line.index)
    reason.loc[found.index] = found.reason
    lines = pd.DataFrame(
        {
            "determined": reason == "",
            "reason": reason,
            "chain": found.chain.astype("Int64").reindex(reason.index),
            "sum_determined": found.sum_determined.astype(bool).reindex(reason.index, fill_value=False),
        }
    )
    findings += _remedies(found.reason)
    ranked = sorted(dict.fromkeys(findings), key=lambda finding: ("error", "warning", "info").index(finding.severity))
    used = pd.concat(meters, ignore_index=True) if meters else pd.DataFrame(columns=METER_COLUMNS)
    return Identifiability(lines, tuple(ranked), used)


def _lines(part: Part) -> pd.DataFrame:
    assert part.model is not None and part.placement is not None
    feeder, at = part.model.feeder, part.placement.position
    with threads():
        known = identifiability(part.model)
    reason, chain = known.reason[at].astype(object), feeder.chain[at]
    reason[(np.bincount(at)[at] > 1) & (reason == "")] = "parallel rows"
    first = feeder.lines.label[feeder.first_line[chain]]
    columns = {"reason": reason, "chain": first, "sum_determined": known.chain_reason[chain] == ""}
    return pd.DataFrame(columns, part.placement.line)


def _meters(readings: Observations) -> pd.DataFrame:
    """The phases of one device share a row."""
    model, meters = readings.model, readings.model.meters
    columns = np.arange(len(meters.bus))
    has_p = meters.loaded & ~np.isnan(meters.p_mw).all(0)
    has_q = has_p & ~meters.q_assumed
    if readings.monitors is not None:
        has_p[model.monitors], has_q[model.monitors] = readings.monitors.sign.T != 0
    role = np.select([meters.loaded, np.isin(columns, model.monitors)], ["customer", "monitor"], "voltage")
    flags = {"current": has_p & meters.apparent, "P": has_p, "Q": has_q, "voltage": np.isin(columns, model.sensors)}
    table = pd.DataFrame({"bus": meters.bus, "meter": meters.name, "role": role, **flags})
    table = table[(role != "voltage") | table.voltage].groupby(["role", "bus", "meter"], as_index=False).any()
    power = np.select([table.current, table.P & table.Q, table.P, table.Q], ["current", "P and Q", "P", "Q"], "")
    return table.assign(root_bus=model.feeder.root_bus, power=power)[METER_COLUMNS]


def _of_monitors(readings: Observations) -> list[Finding]:
    """Mistakes in their wiring. The power that they leave unaccounted for needs the losses, and so the fit."""
    if readings.monitors is None:
        return []
    point = first_point(readings, readings.model.feeder.typical_ohm)
    _, findings = balances(readings, point.circuit(readings.model), point.level_pu)
    return [finding for finding in findings if finding.code != "unaccounted_power"]


def _remedies(reason: pd.Series) -> list[Finding]:
    findings = []
    for why, remedy in REMEDIES.items():
        if len(lines := reason.index[reason == why]):
            message = f"The readings alone do not determine {listing('line', lines)} ({why}). {remedy}"
            findings.append(Finding("not_determined", "info", message, lines=tuple(lines)))
    return findings

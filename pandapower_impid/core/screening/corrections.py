"""What has been put right in a feeder's readings, as one state: repairs that undo each other leave no trace."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...findings import Finding, Severity, listing
from ..arrays import Bools, Floats, Ints
from ..measurement.meters import NO_MONITOR, NO_PHASE, Meters
from ..measurement.model import Model
from .timeline import Timeline

Stretch = tuple[int, Any, Any]  # a column, and its first and last time


@dataclass(frozen=True)
class Corrections:
    """Arrays are (C,), over the columns as given."""

    given: Model
    timeline: Timeline
    p_factor: Floats
    q_factor: Floats
    power_lag: Ints  # the reading that belongs to a snapshot is stamped this many intervals later
    voltage_lag: Ints
    voltage_from: Ints  # the column that holds this one's voltage
    place_of: Ints  # the column at whose bus this one really is
    phase: Ints
    stuck_voltage: tuple[Stretch, ...] = ()
    stuck_power: tuple[Stretch, ...] = ()
    moved: tuple[tuple[int, int], ...] = ()  # a column, and the node near which it really is
    hidden: tuple[tuple[int, int, float], ...] = ()  # node, phase and spread in MW of a load that the net lacks

    @classmethod
    def none(cls, model: Model) -> "Corrections":
        meters = model.meters
        own, one = np.arange(len(meters.bus)), np.ones(len(meters.bus))
        return cls(model, Timeline(meters.time), one, one, 0 * own, 0 * own, own, own, meters.phase)

    @property
    def swapped(self) -> Bools:
        own = np.arange(len(self.phase))
        return (self.place_of != own) | (self.voltage_from != own)

    def changed(self, columns: Any, **values: Any) -> "Corrections":
        """With new values for some columns."""
        arrays = {name: getattr(self, name).copy() for name in values}
        for name, array in arrays.items():
            array[columns] = values[name]
        return replace(self, **arrays)

    def scaled(self, columns: Any, p: float, q: float) -> "Corrections":
        """With some powers multiplied. An assumed reactive power follows the active one."""
        of_q = np.where(self.given.meters.q_assumed[columns], p, q)
        return self.changed(columns, p_factor=self.p_factor[columns] * p, q_factor=self.q_factor[columns] * of_q)

    def model(self, rows: Ints | None = None) -> Model:
        """The corrected readings, at all snapshots or some. Hidden loads are further columns, without readings."""
        given = self.given.meters
        rows = np.arange(len(given.time)) if rows is None else rows
        p_mw = self._series(given.p_mw, rows, self.power_lag, self.stuck_power) * self.p_factor
        q_mvar = self._series(given.q_mvar, rows, self.power_lag, self.stuck_power) * self.q_factor
        vm_pu = self._series(given.vm_pu[:, self.voltage_from], rows, self.voltage_lag, self.stuck_voltage)
        node = given.node[self.place_of]
        for column, near in self.moved:
            node[column], vm_pu[:, column] = near, np.nan
        meters = replace(
            given, time=given.time[rows], node=node, phase=self.phase, p_mw=p_mw, q_mvar=q_mvar, vm_pu=vm_pu
        )
        for at, phase, _ in self.hidden:
            meters = _with_unread_load(meters, at, phase)
        return Model(self.given.feeder, meters)

    def finding(self, code: str, severity: Severity, message: str, columns: Any, **where: Any) -> list[Finding]:
        """A finding whose message names these columns in place of `{meters}`; none if there are none."""
        meters = self.given.meters
        buses = tuple(meters.bus[columns])
        return [Finding(code, severity, message.replace("{meters}", named(meters, columns)), buses, **where)] * bool(
            buses
        )

    def _series(self, values: Floats, rows: Ints, lag: Ints, stuck: tuple[Stretch, ...]) -> Floats:
        time, out = self.given.meters.time, values[rows]
        for step in np.unique(lag[lag != 0]):
            source = self.timeline.later(step)[rows]
            out[:, lag == step] = np.where(source[:, None] < 0, np.nan, values[source][:, lag == step])
        for column, first, last in stuck:
            out[(time[rows] >= first) & (time[rows] <= last), column] = np.nan
        return out


def named(meters: Meters, columns: Any) -> str:
    """`the meters at buses 3, 4`, or `meter A (bus 3)` where they have IDs."""
    buses, names = meters.bus[columns], meters.name[columns]
    if len(names) and all(names):
        return listing("meter", (f"{name} (bus {bus})" for name, bus in zip(names, buses, strict=True)))
    return f"the meter{'s' * (len(set(buses)) > 1)} at {listing('bus', buses)}"


def phase_name(phase: int) -> str:
    return "all three" if phase == NO_PHASE else "abc"[phase]


def _with_unread_load(meters: Meters, node: int, phase: int) -> Meters:
    new = {"bus": -1, "name": "", "node": node, "phase": phase, "loaded": True, "q_assumed": False, "mismatch": 0.0}
    new |= {"phase_listed": False, "feeds": NO_MONITOR, "apparent": False, "tap_step": 0.0, "own_drop": 0.0}

    def extended(name: str) -> NDArray:
        values = getattr(meters, name)
        return np.concatenate([values, np.full((*values.shape[:-1], 1), new.get(name, np.nan), values.dtype)], axis=-1)

    return replace(meters, **{field.name: extended(field.name) for field in fields(meters) if field.name != "time"})

"""What has been put right in a feeder's readings, as one state: repairs that undo each other leave no trace."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..measurement.meters import with_columns
from ..measurement.model import Model
from .timeline import Timeline
from .verdicts import Verdict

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
    odd_voltage: tuple[int, ...] = ()  # columns
    unmetered: tuple[tuple[int, int, float], ...] = ()  # node, phase and spread in MW of a load that the net lacks
    changes: tuple[Verdict, ...] = ()  # of lines; only the readings after the last one count

    @classmethod
    def none(cls, model: Model) -> "Corrections":
        meters = model.meters
        own, one = np.arange(len(meters.bus)), np.ones(len(meters.bus))
        return cls(model, Timeline(meters.time), one, one, 0 * own, 0 * own, own, own, meters.phase)

    @property
    def rows(self) -> Ints:
        """The snapshots that count."""
        time = self.timeline.time
        return np.arange(np.searchsorted(time, self.changes[-1].times[0]) if self.changes else 0, len(time))

    @property
    def swapped(self) -> Bools:
        own = np.arange(len(self.phase))
        return (self.place_of != own) | (self.voltage_from != own)

    @property
    def rescaled(self) -> Bools:
        return np.abs(self.p_factor) != 1

    def differs(self, other: "Corrections") -> Bools:
        """(C,) the columns whose readings are changed otherwise."""
        arrays = (name for name, value in vars(self).items() if isinstance(value, np.ndarray))
        return np.any([getattr(self, name) != getattr(other, name) for name in arrays], axis=0)

    def changed(self, columns: Any, **values: Any) -> "Corrections":
        """With new values for some columns. An equivalent has been screened already, and stays as it is."""
        arrays = {name: getattr(self, name).copy() for name in values}
        screened = self.given.meters.stands_for > 0
        for name, array in arrays.items():
            array[columns] = values[name]
            array[screened] = getattr(self, name)[screened]
        return replace(self, **arrays)

    def scaled(self, columns: Any, p: float, q: float) -> "Corrections":
        """With some powers multiplied. An assumed reactive power follows the active one."""
        of_q = np.where(self.given.meters.q_assumed[columns], p, q)
        return self.changed(columns, p_factor=self.p_factor[columns] * p, q_factor=self.q_factor[columns] * of_q)

    def model(self, rows: Ints) -> Model:
        """The corrected readings at some snapshots. Unmetered loads are further columns, without readings."""
        given = self.given.meters
        p_mw = self._series(given.p_mw, rows, self.power_lag, self.stuck_power) * self.p_factor
        q_mvar = self._series(given.q_mvar, rows, self.power_lag, self.stuck_power) * self.q_factor
        vm_pu = self._series(given.vm_pu[:, self.voltage_from], rows, self.voltage_lag, self.stuck_voltage)
        node = given.node[self.place_of]
        for column, near in self.moved:
            node[column], vm_pu[:, column] = near, np.nan
        vm_pu[:, list(self.odd_voltage)] = np.nan
        meters = replace(
            given,
            rescaled=self.rescaled,
            time=given.time[rows],
            node=node,
            phase=self.phase,
            p_mw=p_mw,
            q_mvar=q_mvar,
            vm_pu=vm_pu,
        )
        for at, phase, _ in self.unmetered:
            meters = with_columns(meters, np.array([at]), np.array([phase]), loaded=True)
        return Model(self.given.feeder, meters)

    def nearest(self, node: int, count: int = 3) -> Ints:
        """The columns at a node, or else the few with the least line length to it."""
        feeder, nodes = self.given.feeder, self.given.meters.node
        km = (feeder.path[nodes] != feeder.path[node]) @ np.bincount(feeder.chain, feeder.lines.km, feeder.n_chains)
        return np.flatnonzero(nodes == node) if node in nodes else np.argsort(km, kind="stable")[:count]

    def _series(self, values: Floats, rows: Ints, lag: Ints, stuck: tuple[Stretch, ...]) -> Floats:
        time, out = self.given.meters.time, values[rows]
        for step in np.unique(lag[lag != 0]):
            source = self.timeline.later(step)[rows]
            out[:, lag == step] = np.where(source[:, None] < 0, np.nan, values[source][:, lag == step])
        for column, first, last in stuck:
            out[(time[rows] >= first) & (time[rows] <= last), column] = np.nan
        return out

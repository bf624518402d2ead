"""The power at which a new unit reaches its first limit: a secant search on all limits and many buses at once.

A limit's *excess* is negative while it holds. There are B buses studied, and at most Q limits on one island.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.topology import connected_components, create_nxgraph

from ..core.arrays import Complexes, Floats, Ints
from ..findings import ImpidError, listing, refusal
from ..studies.flows import Copies, batches
from ..tables import table
from . import zbus
from .cases import Case

BRANCHES = ("line", "trafo", "trafo3w")
GROWTH = 8.0  # the most that a probe may grow by in one step, so that it stays where the power flow has a solution
TOLERANCE = 0.01  # the last step, relative; the error after it is smaller
MAX_STEPS = 30
CONFIRMED = 2  # buses on each island of each net; that costs about as much as the search itself
MAX_WORK = 2e7  # nets times buses studied on one island times buses of the net, in pandapower's balanced power flow
COST_BY_PHASE, COST_BY_ZBUS = 10, 0.1  # beside that power flow, roughly

Flow = Callable[[Ints, Floats], Floats]
"""The (B, Q) excess, from the buses and the MW of the unit at each."""


@dataclass(frozen=True)
class Unit:
    feeds: bool
    s_per_mw: Complexes  # (3,) consumption by phase


class Search:
    """Of one case. Its limits are the lowest voltage at each bus, the highest, and the loading of each branch."""

    def __init__(self, case: Case, unit: Unit, vm_limits_pu: tuple[float, float], max_loading_percent: float) -> None:
        self._case, self._unit, net = case, unit, case.net
        solved, count = case.solve(), len(net.bus)
        self._zbus = zbus.Solved.of(solved.net) if not case.by_phase and zbus.suits(net) else None
        self._supplied = net.bus.index[~np.isnan(solved.voltages(case.by_phase)[0, :, 0])]

        self._names = np.array(
            [f"{name} {row}" for name in ("bus", "bus", *BRANCHES) for row in table(net, name).index]
        )
        sizes = [count, count, len(self._names) - 2 * count]
        self._scale = np.repeat([-1, 1, 1 / max_loading_percent], sizes)
        self._bound = self._scale * np.repeat([*vm_limits_pu, max_loading_percent], sizes)
        self._base = self._excess(solved)[0]
        # A voltage that is too low already is no obstacle to a generator, nor one too high to a load
        relieved = np.repeat([unit.feeds, not unit.feeds, False], sizes) & (self._base >= 0)

        islands = list(connected_components(create_nxgraph(net)))
        self._island = pd.Series({bus: number for number, island in enumerate(islands) for bus in island})
        ends = [table(net, name).get("from_bus" if name == "line" else "hv_bus", ()) for name in BRANCHES]
        of_limit = self._island.reindex(np.concatenate([net.bus.index, net.bus.index, *ends])).to_numpy(float)
        own = [np.flatnonzero((of_limit == n) & ~relieved & ~np.isnan(self._base)) for n in range(len(islands))]
        self._limits = np.full((len(own), max(map(len, own))), -1)  # by island, filled up with -1
        for row, limits in zip(self._limits, own, strict=True):
            row[: len(limits)] = limits

    def check_work(self, places: Ints, nets: int) -> None:
        cost = COST_BY_PHASE if self._case.by_phase else COST_BY_ZBUS if self._zbus else 1
        if max(nets * cost, 1) * self._island.reindex(places).value_counts().max() * len(self._case.net.bus) > MAX_WORK:
            message = f"{len(places)} buses in {nets} nets of this size take too long. Lower n, or name fewer buses."
            raise refusal("limit_exceeded", message)

    def capacity(self, places: Ints, probe: Floats, turn: int) -> tuple[Floats, np.ndarray]:
        """(B,) the capacity in MW and the name of the limit that sets it, from (B,) first probes.

        pandapower confirms the Z-bus method at some buses, others in each `turn`. If they differ, it searches all.
        """
        if self._zbus:
            try:
                mw, limit = self._secant(self._by_zbus, places, probe)
            except ImpidError:
                return self._secant(self._by_pandapower, places, probe)
            probe = np.where(np.isfinite(mw) & (mw > 0), mw, probe)
            on_island = self._by_island(places)
            due = ((on_island.cumcount() - CONFIRMED * turn) % on_island.transform("size") < CONFIRMED).to_numpy()
            confirmed, _ = self._secant(self._by_pandapower, places[due], probe[due])
            if np.allclose(mw[due], confirmed, rtol=TOLERANCE, atol=0, equal_nan=True):
                return mw, limit
        return self._secant(self._by_pandapower, places, probe)

    def _by_island(self, places: Ints) -> Any:
        return pd.Series(places).groupby(self._island.reindex(places).to_numpy(), dropna=False)

    def _secant(self, flow: Flow, places: Ints, probe: Floats) -> tuple[Floats, np.ndarray]:
        mw, limit = np.full(len(places), np.nan), np.full(len(places), "", object)
        todo = np.flatnonzero(np.isin(places, self._supplied))
        own = self._limits[self._island[places[todo]]]
        excess = np.where(own >= 0, self._base[own], -np.inf)
        violated = excess.max(1) >= 0
        mw[todo[violated]], limit[todo[violated]] = 0, self._names[own[violated, excess[violated].argmax(1)]]

        todo, own, excess = (values[~violated] for values in (todo, own, excess))
        last, now = np.zeros(len(todo)), probe[todo]
        for _ in range(MAX_STEPS):
            if not len(todo):
                return mw, limit
            found = np.where(own >= 0, flow(places[todo], now), np.nan)
            slope = (found - excess) / (now - last)[:, None]
            crossing = now[:, None] - np.divide(found, slope, out=np.full_like(found, -np.inf), where=slope > 1e-9)
            following = crossing.min(1).clip(now / GROWTH, now * GROWTH)
            done = np.abs(following - now) <= TOLERANCE * now
            mw[todo[done]], limit[todo[done]] = following[done], self._names[own[done, crossing[done].argmin(1)]]
            # A bus that is tied to an ext_grid has no limit at all
            endless = ~(np.abs(slope) > 1e-9).any(1)
            mw[todo[endless]] = np.inf
            todo, own, last, now, excess = (values[~done & ~endless] for values in (todo, own, now, following, found))
        message = f"No limit was found at {listing('bus', places[todo])}. Give its lines an ampacity, or leave it out."
        raise refusal("no_convergence", message, buses=tuple(places[todo]))

    def _by_zbus(self, places: Ints, mw: Floats) -> Floats:
        assert self._zbus is not None
        buses, islands = self._case.net.bus.index, self._island[places].to_numpy()
        excess = np.full((len(places), self._limits.shape[1]), np.nan)
        for island in np.unique(islands):
            rows, own = islands == island, self._limits[island][self._limits[island] >= 0]
            wanted = np.where(own < len(buses), own, own - len(buses))  # both limits of a bus are on one value
            values = self._zbus.values(buses.get_indexer(places[rows]), mw[rows] * self._unit.s_per_mw.sum(), wanted)
            if np.isnan(values).any():
                raise refusal("no_convergence", "The Z-bus method finds no solution under the added power.")
            excess[rows, : len(own)] = values * self._scale[own] - self._bound[own]
        return excess

    def _by_pandapower(self, places: Ints, mw: Floats) -> Floats:
        """Buses on different islands share a copy of the net."""
        copy_of, own = self._by_island(places).cumcount().to_numpy(), self._limits[self._island[places]]
        excess = np.empty(own.shape)
        for batch in batches(copy_of.max() + 1, self._case.net, self._case.by_phase):
            rows = np.flatnonzero((batch.start <= copy_of) & (copy_of < batch.stop))
            copies, number = Copies.of(self._case.net, batch.stop - batch.start), copy_of[rows] - batch.start
            at = copies.at(places[rows])[number, np.arange(len(rows))]
            copies.add_loads(at, mw[rows, None] * self._unit.s_per_mw)
            excess[rows] = self._excess(self._case.solve(copies))[number[:, None], own[rows]]
        return excess

    def _excess(self, solved: Copies) -> Floats:
        """(copies, limits of the whole net); NaN where there is no voltage or no rating."""
        vm_pu = solved.voltages(self._case.by_phase)
        loadings = [solved.results(name, "loading_percent", self._case.by_phase) for name in BRANCHES]
        values = np.hstack([vm_pu.min(2), vm_pu.max(2), *loadings])
        return np.where(np.isfinite(values), values * self._scale - self._bound, np.nan)

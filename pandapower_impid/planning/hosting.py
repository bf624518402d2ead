"""How much generation or load each bus can take."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from pandapower.topology import connected_components, create_nxgraph

from ..adapters.tables import Net, in_service, table
from ..core.arrays import Floats, Ints
from ..estimate import warn
from ..findings import listing, refusal
from ..result import Result, require_result
from ..studies.flows import PHASES, Copies, batches
from .cases import Case, Cases, Scenario
from .solutions import DEFAULT_NETS, weighted_range

BRANCHES = ("line", "trafo", "trafo3w")
FIRST_PROBE_MW = 0.005
GROWTH = 8.0  # the most that a probe may grow by in one step, so that it stays where the power flow has a solution
TOLERANCE = 0.01  # the last step, relative; the error after it is smaller
MAX_STEPS = 30
MAX_WORK = 2e7  # nets times buses studied times buses of the net; a tenth of that by phase


def hosting_capacity(
    result: Result,
    kind: Literal["pv", "ev"] = "pv",
    *,
    buses: Iterable[int] | None = None,
    scenario: Scenario = None,
    vm_limits_pu: tuple[float, float] = (0.9, 1.1),
    max_loading_percent: float = 100.0,
    power_factor: float = 1.0,
    phase: Literal["a", "b", "c"] | None = None,
    three_phase: bool | None = None,
    n: int = DEFAULT_NETS,
) -> pd.DataFrame:
    """The most power, in MW, that one new generator ("pv") or load ("ev") may have at each bus, taken alone.

    It is added to the net's own loads until a voltage limit, or the loading limit of a line or transformer,
    is reached anywhere in the part of the net that it is connected to.

    Args:
        buses: By default those with a load.
        scenario: A function that sets the loads of a net in place, such as to the light load of a summer noon.
        vm_limits_pu: The lowest and the highest voltage allowed.
        power_factor: Of the new unit, which absorbs reactive power.
        phase: The phase of a single-phase unit. By default it is three-phase.
        three_phase: Whether to use `runpp_3ph`. By default it is used with `phase`, or with asymmetric loads or sgens.
        n: The number of solution nets.

    Returns:
        By bus, the columns of `run_study`, and the `limit` that binds most often, such as "bus 7" or "line 12".
        The capacity is NaN at a bus that is not supplied. It is 0 where a branch is overloaded already, or a voltage
        is beyond the limit that the unit moves it towards.
    """
    require_result(result)
    unit = _Unit.of(kind, power_factor, phase, three_phase)
    if not (np.shape(vm_limits_pu) == (2,) and 0.8 <= vm_limits_pu[0] < vm_limits_pu[1] <= 1.2):
        raise refusal("bad_option", f"vm_limits_pu must be a low and a high limit in 0.8 to 1.2, not {vm_limits_pu}.")
    if not 0 < max_loading_percent <= 300:
        raise refusal("bad_option", f"max_loading_percent must be above 0 and at most 300, not {max_loading_percent}.")
    cases = Cases(result, n, scenario, three_phase if phase is None else True)
    capacities: list[pd.Series] = []
    limits = []
    for case in cases:
        if not capacities:  # the scenario may add buses and loads
            places = _places(case.net, buses)
            probe = np.full(len(places), FIRST_PROBE_MW)
        search = _Search(case, unit, vm_limits_pu, max_loading_percent)
        search.check_work(places, len(cases.weights))
        mw, limit = search.capacity(places, probe)
        # Nets differ little, so each starts at the answer of the one before
        probe = np.where(np.isfinite(mw) & (mw > 0), mw, probe)
        capacities.append(pd.Series(mw, pd.Index(places, name="bus")))
        limits.append(limit)
    warn(cases.findings(of_ratings=True))
    commonest = [pd.Series(cases.weights).groupby(row).sum().idxmax() for row in np.transpose(limits)]
    return weighted_range(capacities, cases.weights).assign(limit=commonest)


@dataclass(frozen=True)
class _Unit:
    feeds: bool
    s_per_mw: np.ndarray  # (3,) complex consumption by phase

    @classmethod
    def of(cls, kind: str, power_factor: float, phase: str | None, three_phase: bool | None) -> "_Unit":
        if kind not in ("pv", "ev"):
            raise refusal("bad_option", f"kind must be 'pv' or 'ev', not {kind!r}.")
        if not 0.8 <= power_factor <= 1:
            raise refusal("bad_option", f"power_factor must lie in 0.8 to 1, not {power_factor}.")
        if phase is not None and (phase not in tuple(PHASES) or three_phase is False):
            raise refusal("bad_option", f"phase must be 'a', 'b' or 'c', and needs runpp_3ph; it is {phase!r}.")
        share = np.full(3, 1 / 3) if phase is None else np.eye(3)[PHASES.index(phase)]
        return cls(kind == "pv", share * complex(-1 if kind == "pv" else 1, np.tan(np.arccos(power_factor))))


def _places(net: Net, buses: Iterable[int] | None) -> Ints:
    if buses is None:
        buses = sorted({bus for name in ("load", "asymmetric_load") for bus in in_service(net, name).get("bus", ())})
    buses = list(dict.fromkeys(buses if isinstance(buses, Iterable) else [buses]))
    if unknown := [bus for bus in buses if bus not in net.bus.index]:
        raise refusal("unknown_bus", f"The net has no {listing('bus', map(repr, unknown))}. Use the index of net.bus.")
    if not buses:
        raise refusal("bad_option", "There is no bus to study. Name some in buses.")
    return np.array(buses, int)


class _Search:
    """A secant search on every limit at once, for many buses at once.

    A limit's *excess* is negative while it holds. There are B buses studied and Q limits.
    """

    def __init__(self, case: Case, unit: _Unit, vm_limits_pu: tuple[float, float], max_loading_percent: float) -> None:
        self.case, self.unit, net = case, unit, case.net
        self.vm_limits_pu, self.max_loading_percent = vm_limits_pu, max_loading_percent
        islands = connected_components(create_nxgraph(net))
        self.island = pd.Series({bus: number for number, island in enumerate(islands) for bus in island})
        ends = [table(net, name).get("from_bus" if name == "line" else "hv_bus", ()) for name in BRANCHES]
        self.island_of_limit = self.island.reindex(np.concatenate([net.bus.index, net.bus.index, *ends])).to_numpy(
            float
        )
        self.names = np.array([f"{name} {row}" for name in ("bus", "bus", *BRANCHES) for row in table(net, name).index])
        base = case.solve()
        self.supplied = net.bus.index[~np.isnan(base.voltages(case.by_phase)[0, :, 0])]
        self.base = self._excess(base)[0]
        # A voltage that is too low already is no obstacle to a generator, nor one too high to a load
        self.island_of_limit[: len(net.bus)][self.base[: len(net.bus)] >= 0] = np.nan

    def check_work(self, places: Ints, nets: int) -> None:
        copies = self.island.reindex(places).value_counts().max()
        if nets * copies * len(self.case.net.bus) > MAX_WORK / (10 if self.case.by_phase else 1):
            message = f"{len(places)} buses in {nets} nets of this size take too long. Lower n, or name fewer buses."
            raise refusal("limit_exceeded", message)

    def capacity(self, places: Ints, probe: Floats) -> tuple[Floats, np.ndarray]:
        """(B,) the capacity in MW and the name of the limit that sets it, from (B,) first probes."""
        mw, limit = np.full(len(places), np.nan), np.full(len(places), "", object)
        own = self.island.reindex(places).to_numpy()[:, None] == self.island_of_limit
        excess = np.where(own, self.base, np.nan)
        worst = np.nan_to_num(excess, nan=-np.inf)
        live, violated = np.isin(places, self.supplied), worst.max(1) >= 0
        mw[live & violated], limit[live & violated] = 0, self.names[worst.argmax(1)][live & violated]

        todo = np.flatnonzero(live & ~violated)
        last, now, excess = np.zeros(len(todo)), probe[todo], excess[todo]
        for _ in range(MAX_STEPS):
            if not len(todo):
                break
            found = np.where(own[todo], self._probe(places[todo], now), np.nan)
            slope = (found - excess) / (now - last)[:, None]
            crossing = now[:, None] - np.divide(found, slope, out=np.full_like(found, -np.inf), where=slope > 1e-9)
            following = crossing.min(1).clip(now / GROWTH, now * GROWTH)
            done = np.abs(following - now) <= TOLERANCE * now
            mw[todo[done]], limit[todo[done]] = following[done], self.names[crossing.argmin(1)][done]
            # A bus that is tied to an ext_grid has no limit at all
            endless = ~(np.abs(slope) > 1e-9).any(1)
            mw[todo[endless]] = np.inf
            todo, last, now, excess = (values[~done & ~endless] for values in (todo, now, following, found))
        if len(todo):
            message = (
                f"No limit was found at {listing('bus', places[todo])}. Give its lines an ampacity, or leave it out."
            )
            raise refusal("no_convergence", message, buses=tuple(places[todo]))
        return mw, limit

    def _probe(self, places: Ints, mw: Floats) -> Floats:
        """(B, Q) the excess with a unit at each bus. Buses on different islands share a copy of the net."""
        copy_of = pd.Series(places).groupby(self.island[places].to_numpy()).cumcount().to_numpy()
        excess = np.empty((len(places), len(self.names)))
        for batch in batches(copy_of.max() + 1, self.case.net, self.case.by_phase):
            rows = np.flatnonzero((batch.start <= copy_of) & (copy_of < batch.stop))
            copies, number = Copies.of(self.case.net, batch.stop - batch.start), copy_of[rows] - batch.start
            at = copies.at(places[rows])[number, np.arange(len(rows))]
            copies.add_loads(at, mw[rows, None] * self.unit.s_per_mw)
            excess[rows] = self._excess(self.case.solve(copies))[number]
        return excess

    def _excess(self, solved: Copies) -> Floats:
        """(copies, Q) of the voltage limits that the unit moves away from, the opposite ones, and the branches."""
        vm_pu, (low, high) = solved.voltages(self.case.by_phase), self.vm_limits_pu
        below, above = low - vm_pu.min(2), vm_pu.max(2) - high
        voltages = (below, above) if self.unit.feeds else (above, below)
        loading = np.hstack([solved.results(name, "loading_percent", self.case.by_phase) for name in BRANCHES])
        return np.hstack([*voltages, np.where(np.isfinite(loading), loading / self.max_loading_percent - 1, np.nan)])

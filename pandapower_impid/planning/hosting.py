"""How much generation or load each bus can take."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..findings import listing, refusal, warn
from ..results.data import data_of
from ..studies.flows import PHASES
from ..tables import Net, customers, in_service, names
from .cases import Cases, Scenario
from .search import BRANCHES, Search, Unit
from .solutions import DEFAULT_NETS, weighted_range
from .units import with_unit

if TYPE_CHECKING:
    from ..result import Result

FIRST_PROBE_MW = 0.005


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
    progress: bool | None = None,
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
        progress: Whether to show a bar; by default only on a terminal or in a notebook.

    Returns:
        By bus: its `name` and its `customers`; `capacity_mw`, with `_low` and `_high`; the `limit` that binds most
        often, such as "bus 7" or "line 12", with its `limit_name`; and the columns of `run_study`, in MW.
        The capacity is NaN at a bus that is not supplied. It is 0 where a branch is overloaded already, or a voltage
        is beyond the limit that the unit moves it towards.
    """
    data = data_of(result)
    unit = _unit(kind, power_factor, phase, three_phase)
    if not (np.shape(vm_limits_pu) == (2,) and 0.8 <= vm_limits_pu[0] < vm_limits_pu[1] <= 1.2):
        raise refusal("bad_option", f"vm_limits_pu must be a low and a high limit in 0.8 to 1.2, not {vm_limits_pu}.")
    if not 0 < max_loading_percent <= 300:
        raise refusal("bad_option", f"max_loading_percent must be above 0 and at most 300, not {max_loading_percent}.")
    cases = Cases(data, n, scenario, three_phase if phase is None else True)
    capacities: list[pd.Series] = []
    limits = []
    for turn, case in enumerate(cases.each(progress, "Hosting capacity")):
        if not capacities:  # the scenario may add buses and loads
            places = _places(case.net, buses)
            probe = np.full(len(places), FIRST_PROBE_MW)
        search = Search(case, unit, vm_limits_pu, max_loading_percent)
        search.check_work(places, len(cases.weights))
        mw, limit = search.capacity(places, probe, turn)
        # Nets differ little, so each starts at the answer of the one before
        probe = np.where(np.isfinite(mw) & (mw > 0), mw, probe)
        capacities.append(pd.Series(mw, pd.Index(places, name="bus")))
        limits.append(limit)
    warn(cases.findings(of_ratings=True))
    commonest = [_commonest(row, cases.weights) for row in np.transpose(limits)]
    found = weighted_range(capacities, cases.weights).assign(limit=commonest)
    return with_unit(found, "capacity_mw").assign(
        name=names(case.net, "bus"), customers=customers(case.net, places), limit_name=_names_of(case.net, commonest)
    )


def _unit(kind: str, power_factor: float, phase: str | None, three_phase: bool | None) -> Unit:
    if kind not in ("pv", "ev"):
        raise refusal("bad_option", f"kind must be 'pv' or 'ev', not {kind!r}.")
    if not 0.8 <= power_factor <= 1:
        raise refusal("bad_option", f"power_factor must lie in 0.8 to 1, not {power_factor}.")
    if phase is not None and (phase not in tuple(PHASES) or three_phase is False):
        raise refusal("bad_option", f"phase must be 'a', 'b' or 'c', and needs runpp_3ph; it is {phase!r}.")
    share = np.full(3, 1 / 3) if phase is None else np.eye(3)[PHASES.index(phase)]
    return Unit(kind == "pv", share * complex(-1 if kind == "pv" else 1, np.tan(np.arccos(power_factor))))


def _commonest(limits: np.ndarray, weights: Floats) -> str:
    distinct, place = np.unique(limits, return_inverse=True)
    return distinct[np.bincount(place, weights).argmax()]


def _names_of(net: Net, limits: Iterable[str]) -> list[str]:
    known = {f"{element} {row}": name for element in ("bus", *BRANCHES) for row, name in names(net, element).items()}
    return [known.get(limit, "") for limit in limits]


def _places(net: Net, buses: Iterable[int] | None) -> Ints:
    if buses is None:
        buses = sorted({bus for name in ("load", "asymmetric_load") for bus in in_service(net, name).get("bus", ())})
    buses = list(dict.fromkeys(buses if isinstance(buses, Iterable) else [buses]))
    if unknown := [bus for bus in buses if bus not in net.bus.index]:
        raise refusal("unknown_bus", f"The net has no {listing('bus', map(repr, unknown))}. Use the index of net.bus.")
    if not buses:
        raise refusal("bad_option", "There is no bus to study. Name some in buses.")
    return np.array(buses, int)

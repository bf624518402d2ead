"""A net for a station of which only the readings are known."""

import copy
from collections.abc import Hashable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.assumptions import Assumptions
from ...core.kernels.threads import threads
from ...core.topology.reconstruction import Reconstruction, Reconstructor
from ...execution.parts import with_bar
from ...findings import Finding, ImpidError, listing, refusal, warn
from ...readings import Measurements, Readings, bind, count_places, read_measurements
from ...readings.tables.labels import text_of
from ...tables import Net
from .inputs import TYPICAL_OHM_PER_KM, read_series
from .ranking import DECISIVE, Candidate, Judge, distinct

MAX_CUSTOMERS = 400  # the time grows with the cube
MAX_BUS = 10**7  # pandapower allocates arrays as long as the highest index
MOST_MISFIT = 0.1  # aligned meters at all customers leave under 0.02
ABOUT_RECORDS = ("unknown_length", "swapped_meters", "wrong_bus")  # findings that make no sense of a fitted tree
LEAST_PART = 0.01  # of the loop resistance, in each part of an impedance: pandapower needs them positive


def net_from_readings(
    meas: Any,
    vn_kv: float = 0.4,
    root: Hashable | None = None,
    *,
    power_factor: float = 0.95,
    progress: bool | None = None,
) -> Net:
    """Build the radial net of one station from its readings alone, with the joints that they support.

    Args:
        meas: The readings, as for `estimate_impedances`. Each meter is a customer. Meters that have the same `bus`
            in the readings share that bus, which keeps its index.
        vn_kv: The rated voltage between phases.
        root: The meter or the bus at the station, if it has readings. Without it, the net starts at the first joint.
        power_factor: Assumed, inductive, for meters without reactive power.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.

    Returns:
        A net with one ext_grid and a load named for each meter. Its lines hold the fitted impedances, the
        `probability` that a line supplies just the customers beyond it, and the error `r_ohm_std` of its resistance.
        Readings do not show lengths, so `length_km` is that of a typical cable, and `length_assumed` is set.
    """
    if not isinstance(vn_kv, Real) or not 0 < float(vn_kv) < np.inf:
        raise refusal("bad_option", f"vn_kv must be the rated voltage between phases in kV, not {vn_kv!r}.")
    assumed = Assumptions(power_factor=power_factor)
    meas = meas if isinstance(meas, Measurements) else read_measurements(meas)
    if (count := count_places(meas) - (root is not None)) > MAX_CUSTOMERS:
        message = f"There are {count} customers; the limit is {MAX_CUSTOMERS}. Give one station, or one of its feeders."
        raise refusal("limit_exceeded", message)
    frame = meas.to_frame()
    if not {"vm_pu", "vm_v"} & set(frame):
        raise ImpidError(Finding("no_readings", "error", "The readings hold no voltages. Add them."), *meas.findings)
    meters = _meters(frame, root)
    net, buses = _without_lines(meters, vn_kv)
    readings = bind(meas, net)
    series, findings = read_series(net, readings, {bus: node for node, bus in enumerate(buses)}, 1, power_factor)
    with threads():
        reconstructor = Reconstructor(series, len(buses))
        for _ in with_bar(reconstructor.run(), 0, progress, "Placing joints", "round"):
            pass
        tree = reconstructor.result()
    _add_lines(net, buses, tree)
    # On a tree that fits poorly, the screening would blame sound meters
    doubts = [_poor_fit(tree)] if tree.misfit > MOST_MISFIT else _screened(net, readings, assumed)
    warn(distinct([*_verdicts(net, meters), *doubts, *readings.findings, *findings]))
    return net


def _meters(frame: pd.DataFrame, root: Hashable | None) -> pd.DataFrame:
    """A row for each meter: its `bus` and `meter` as text, its mean powers, its one `phase`, and if it is `at_root`."""
    frame = frame.reindex(columns=["bus", "meter", "phase", "p_mw", "q_mvar"])
    keys = ["bus", "meter", "phase"]
    means = frame.groupby(keys, dropna=False, sort=False, as_index=False).mean()
    means[keys] = means[keys].map(text_of)
    grouped = means.groupby(keys[:2], sort=False)
    meters = grouped[["p_mw", "q_mvar"]].sum(min_count=1).assign(phase=grouped.phase.sum()).reset_index()
    meters["phase"] = meters.phase.where(meters.phase.isin(list("abc")), None)

    named = meters.meter == str(root) if (meters.meter == str(root)).any() else meters.bus == str(root)
    if root is not None and not named.any():
        known = listing("meter", meters.meter.where(meters.meter != "", meters.bus))
        raise refusal("bad_option", f"root is {root!r}, but the readings are those of {known}. Name one, or none.")
    meters["place"] = meters.bus.where(meters.bus != "", "meter " + meters.meter)
    meters["at_root"] = meters.place.isin(meters.place[named])
    if (count := meters.place[~meters.at_root].nunique()) < 2:
        raise refusal("no_readings", f"A net takes the readings of two customers or more, but there are {count}.")
    if large := [bus for bus in meters.bus if bus.isdecimal() and int(bus) > MAX_BUS]:
        message = f"No net has an index as high as {listing('bus', large)}. Call that column of the readings `meter`."
        raise refusal("unknown_bus", message)
    return meters.sort_values("at_root", ascending=False, kind="stable")


def _without_lines(meters: pd.DataFrame, vn_kv: float) -> tuple[Net, list[int]]:
    """A net in which the readings find their buses, and those buses, the station's first."""
    import pandapower as pp

    places = meters.drop_duplicates("place")
    names = places.bus.where(places.bus != "", places.meter).tolist()
    labels = places.bus.tolist()
    if not meters.at_root.any():
        names, labels = ["first joint", *names], ["", *labels]
    taken = {int(label) for label in labels if label.isdecimal()}
    free = (index for index in range(len(labels)) if index not in taken)
    buses = [int(label) if label.isdecimal() else next(free) for label in labels]
    net = pp.create_empty_network()
    pp.create_buses(net, len(buses), vn_kv, index=buses, name=names)
    pp.create_ext_grid(net, buses[0])

    # A meter is found by the name of its bus, unless that name is a number
    loads = meters[(meters.p_mw.notna() & ~meters.at_root) | meters.meter.str.isdecimal()]
    pp.create_loads(
        net,
        loads.place.map(dict(zip(places.place, buses[-len(places) :], strict=True))).tolist(),
        loads.p_mw.fillna(0).to_numpy(),
        loads.q_mvar.fillna(0).to_numpy(),
        name=loads.meter.where(loads.meter != "", None).tolist(),
        in_service=(loads.p_mw.notna() & ~loads.at_root).to_numpy(),
    )
    if loads.phase.notna().any():
        net.load["phase"] = loads.phase.to_numpy()
    return net, buses


def _add_lines(net: Net, buses: list[int], tree: Reconstruction) -> None:
    import pandapower as pp

    reached, start, end = dict.fromkeys(range(len(buses)), buses[0]), [], []
    for branch in tree.branches:
        start.append(reached[min(branch)])
        joint = len(branch) > 1
        end.append(pp.create_bus(net, net.bus.vn_kv[buses[0]], name="joint", type="m") if joint else buses[min(branch)])
        reached |= dict.fromkeys(branch, end[-1])
    ohm = np.maximum(tree.ohm, LEAST_PART * np.abs(tree.ohm[:, ::2]).mean(1, keepdims=True))
    km = ohm[:, 0] / TYPICAL_OHM_PER_KM[0]
    r, x, *zero = (ohm / km[:, None]).T
    columns = dict(zip(("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"), (*zero, 0.0), strict=True)) if zero else {}
    pp.create_lines_from_parameters(net, start, end, km, r, x, 0.0, np.nan, **columns)
    net.line[["probability", "r_ohm_std"]] = np.column_stack([tree.probability, tree.r_std])
    net.line["length_assumed"] = True


def _poor_fit(tree: Reconstruction) -> Finding:
    message = (
        f"Neither the best tree nor the meters' own noise explains {min(tree.misfit, 1):.0%} of the differences "
        "between the voltages, so its probabilities may be too high. Check that consumption is positive, that "
        "single-phase meters state their true phase, and that most customers have one. Spot values do the same."
    )
    return Finding("poor_fit", "warning", message)


def _screened(net: Net, readings: Readings, assumed: Assumptions) -> list[Finding]:
    net = copy.copy(net)
    net["line"] = net.line.assign(length_km=np.nan)
    doubts = Judge(readings, None, 0, "cpu", None).doubts(Candidate("", net, assumed))
    return [finding for finding in doubts if finding.code not in ABOUT_RECORDS]


def _verdicts(net: Net, meters: pd.DataFrame) -> Iterator[Finding]:
    if len(unsure := net.line.index[net.line.probability < DECISIVE]):
        message = (
            f"The readings leave some doubt about which customers lie beyond {listing('line', unsure)}; see "
            "net.line.probability. A longer series or finer voltages would help."
        )
        yield Finding("topologies_tied", "warning", message, lines=tuple(unsure))
    power = meters.p_mw.abs()
    likely = power.isna() | ((power > 0.4 * power.sum()) & (len(meters) > 5))
    if not meters.at_root.any() and likely.any():
        message = (
            f"There is no power, or about that of all the others, at {listing('place', meters.place[likely])}, which "
            "was taken for a customer. If that is the station, name it as root."
        )
        yield Finding("no_root", "warning", message)

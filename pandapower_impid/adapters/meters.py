"""From a table of readings to the core's `Meters`."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats, Ints
from ..core.measurement.meters import NO_MONITOR, NO_PHASE, Meters
from ..findings import Finding, listing
from ..readings import MeterTable
from ..readings.tables.labels import loosely
from .customers import Customers

HANDOVER = 4  # snapshots in which a meter and its successor may both report


def build_meters(
    table: MeterTable,
    node_of: Mapping[int, int],
    consumers: Collection[int],
    customers: Mapping[int, Customers],
    inner: Collection[int],
    power_factor: float,
    feeds: Ints | None = None,
    phased: bool = False,
) -> tuple[Meters, list[Finding]]:
    """The readings by node, with an empty column for each consumer that has no power reading.

    `inner` holds the nodes that have lines beyond them. Flows are used only with the `feeds` of `placed_monitors`.
    """
    node = np.array([node_of[bus] for bus in table.bus], int)
    has_p, has_q = ~np.isnan(table.p_mw).all(0), ~np.isnan(table.q_mvar).all(0)
    metered = has_p & (node > 0) & ~table.is_monitor  # power at the root passes through no line
    unmetered = _unmetered_buses(table, metered, node_of, consumers, customers)
    loaded = metered | _phases_without_power(table, metered, unmetered)
    extra = sorted(unmetered - set(table.bus[loaded & ~metered]))
    q_assumed = metered & ~has_q
    p_mw, q_mvar = _zero_while_replaced(table, metered)
    tan_phi = np.tan(np.arccos(power_factor))
    q_mvar = np.where(q_assumed, p_mw.clip(0) * tan_phi, q_mvar)

    def padded(values: np.ndarray, fill: object) -> np.ndarray:
        if not extra:
            return values
        return np.concatenate([values, np.full((*values.shape[:-1], len(extra)), fill, values.dtype)], axis=-1)

    time, bus, draws = table.time, np.r_[table.bus, extra].astype(int), padded(loaded, True)
    # The columns of a bus share what the net states for it
    columns = Counter(bus[draws].tolist())
    own = [(customers.get(at, Customers()), max(columns[at], 1)) for at in bus.tolist()]
    listed = [own[column][0].phase if phased else NO_PHASE for column in range(len(node), len(bus))]
    phase = np.r_[table.phase, listed].astype(int)
    meters = Meters(
        time=(time.tz_convert(None) if getattr(time, "tz", None) else time).to_numpy(),
        bus=bus,
        name=padded(table.names, ""),
        node=np.r_[node, [node_of[bus] for bus in extra]].astype(int),
        phase=phase,
        loaded=draws,
        p_mw=padded(p_mw, np.nan),
        q_mvar=padded(q_mvar, np.nan),
        vm_pu=padded(table.vm_pu, np.nan),
        q_assumed=padded(q_assumed, False),
        tan_phi=np.full(len(bus), tan_phi),
        demand_mw=np.array([held.demand_mw / count for held, count in own]),
        generation_mw=np.array([held.generation_mw / count for held, count in own]),
        mismatch=padded(table.mismatch, 0.0),
        apart=padded(table.apart, 0.0),
        sampled=padded(table.sampled, np.nan),
        rounded=padded(table.rounded, 0.0),
        phase_listed=padded(np.zeros(len(node), bool), True) & (phase != NO_PHASE),
        feeds=np.full(len(bus), NO_MONITOR) if feeds is None else padded(feeds, NO_MONITOR),
        apparent=padded(table.apparent, False),
        tap_step=padded(table.tap_step, 0.0),
        own_drop=padded(table.own_drop, 0.0),
        drifts=np.zeros(len(bus), bool),
        rescaled=np.zeros(len(bus), bool),
        stands_for=np.zeros(len(bus), int),
        unsure_ohm=np.zeros(len(bus)),
        unsure_mva=np.zeros(len(bus), complex),
    )
    findings = _findings(sorted(unmetered), table.bus[q_assumed], power_factor)
    consuming = {node_of[bus] for bus in consumers if bus in node_of}
    return meters, findings + _passing_flows(meters, consuming, inner)


def _zero_while_replaced(table: MeterTable, metered: Bools) -> tuple[Floats, Floats]:
    """The powers, with 0 and not a gap for a meter while its predecessor or successor on the same bus is in place."""
    p_mw, q_mvar = table.p_mw, table.q_mvar
    read = ~np.isnan(p_mw)
    first, stop = read.argmax(0), len(read) - read[::-1].argmax(0)
    for meter in np.flatnonzero(metered & (stop - first < len(read))):
        same_place = metered & (table.bus == table.bus[meter]) & (table.phase == table.phase[meter])
        before = (first < first[meter]) & (stop < stop[meter]) & (stop <= first[meter] + HANDOVER)
        after = (first > first[meter]) & (stop > stop[meter]) & (first >= stop[meter] - HANDOVER)
        for other in np.flatnonzero(same_place & (before | after)):
            if p_mw is table.p_mw:
                p_mw, q_mvar = p_mw.copy(), q_mvar.copy()
            span = (
                slice(first[other], min(stop[other], first[meter]))
                if before[other]
                else slice(max(first[other], stop[meter]), stop[other])
            )
            p_mw[span, meter] = q_mvar[span, meter] = 0
    return p_mw, q_mvar


def _unmetered_buses(
    table: MeterTable,
    metered: Bools,
    node_of: Mapping[int, int],
    consumers: Collection[int],
    customers: Mapping[int, Customers],
) -> set[int]:
    with_power = set(table.bus[metered].tolist())
    # A meter on a bus without consumers stands for those on the buses that closed switches tie to it
    covered = {node_of[bus] for bus in with_power if bus not in consumers}
    unmetered = {
        bus for bus, node in node_of.items() if node > 0 and bus in consumers and bus not in with_power
        if node not in covered
    }  # fmt: skip
    unmetered |= set(table.bus[metered & table.partial].tolist())
    meters_at = defaultdict(set)
    for bus, name in zip(table.bus[metered].tolist(), np.asarray(table.meter)[metered], strict=True):
        meters_at[bus].add(loosely(name))
    # Where meters are named after the elements of a bus, a load that none is named after has no meter
    return unmetered | {
        bus
        for bus, read in meters_at.items()
        if (own := customers.get(bus)) and "" not in read and read <= own.loads | own.generators and own.loads - read
    }


def _phases_without_power(table: MeterTable, metered: Bools, unmetered: set[int]) -> Bools:
    """(C,) voltage columns that tell the phase of a consumer whose power is not read."""
    places = pd.DataFrame({"bus": table.bus, "phase": table.phase, "monitor": table.is_monitor})
    first = ~places.duplicated().to_numpy() & ~table.is_monitor
    return np.isin(table.bus, list(unmetered - set(table.bus[metered]))) & first


def _passing_flows(meters: Meters, consuming: set[int], inner: Collection[int]) -> list[Finding]:
    """In a net that has its consumers, a power read at a joint without one may be the flow through it."""
    at_joint = np.isin(meters.node, list(set(inner) - consuming)) & meters.loaded
    at_joint[at_joint] = np.nan_to_num(meters.p_mw[:, at_joint]).any(0)
    if not consuming or not at_joint.any():
        return []
    message = (
        f"There are power readings for {listing('bus', meters.bus[at_joint])}, where lines go on and the net has no "
        "consumer. They count as consumption there. If they are the flow through a cabinet, name the line that it "
        "flows into in a column `line`; if not, add a load."
    )
    return [Finding("no_consumer", "warning", message, buses=tuple(meters.bus[at_joint]))]


def _findings(unmetered: list[int], without_q: np.ndarray, power_factor: float) -> list[Finding]:
    findings = []
    if unmetered:
        message = (
            f"The net has a consumer without power readings at {listing('bus', unmetered)}. It is taken to behave "
            "like its metered neighbours, which widens the ranges of the lines that feed it. Add its readings, or set "
            "it out of service if it draws nothing."
        )
        findings.append(Finding("unmetered_load", "warning", message, buses=tuple(unmetered)))
    if len(without_q):
        message = (
            f"There is no reactive power for {listing('bus', without_q)}. The power factor there is "
            f"fitted, starting from {power_factor} (inductive), which widens the ranges. Add q_mvar if the meters "
            "record it."
        )
        findings.append(Finding("assumed_power_factor", "warning", message, buses=tuple(without_q)))
    return findings

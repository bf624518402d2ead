"""What the monitors show beside the fit: power that no meter accounts for, and mistakes in their wiring."""

import numpy as np

from ...findings import Finding, listing
from ..arrays import Bools, Floats, Ints
from ..network.powerflow import Circuit
from .meters import NO_PHASE, Meters
from .monitors import GAIN_STD, SPIKE, Monitors, nodes_beyond
from .observations import Observations

LARGE = 2.5 * GAIN_STD  # share of a flow that the gains of monitor and meters do not explain


def balances(readings: Observations, circuit: Circuit, level_pu: Floats) -> tuple[dict[str, float], list[Finding]]:
    """The figure `unaccounted_kw`, if the monitors give one, and the findings on them."""
    if (monitors := readings.monitors) is None:
        return {}, []
    model, meters = readings.model, readings.model.meters
    # The unread loads add to the losses, so they are put in first and taken out after
    power = readings.conditioned(readings.expected(), circuit, level_pu)
    unaccounted = monitors.remainder(power, circuit, level_pu) - (power * readings.unread) @ monitors.balance.T
    read = ~readings.absent[:, monitors.powers][:, ::2] & readings.usable[:, None]
    mean_kw, size_kw = (
        1e3 * (values[:, ::2] * read).sum(0) / read.sum(0).clip(1)
        for values in (unaccounted, np.abs(power[:, monitors.powers]))
    )
    findings, places = _wiring(monitors), _places(monitors)
    if not places:
        return {}, findings

    feeds = nodes_beyond(model)[[place[0] for place in places]]
    kw = np.array([mean_kw[place].sum() for place in places])
    inside: Bools = ~(feeds[None] & ~feeds[:, None]).any(2) & ~np.eye(len(places), dtype=bool)  # the row feeds it
    next_inside = inside & ~(inside @ inside)
    unmetered = meters.node[meters.loaded & np.isnan(meters.p_mw).all(0) & (meters.bus >= 0)]
    for at, place in enumerate(places):
        own_kw, stretch = kw[at] - kw[next_inside[at]].sum(), feeds[at] & ~feeds[inside[at]].any(0)
        if abs(own_kw) > LARGE * size_kw[place].sum() and not stretch[unmetered].any():
            findings.append(_unaccounted(meters, model.monitors[place], own_kw, size_kw[place].sum()))
    return {"unaccounted_kw": float(kw[~inside.any(0)].sum())}, findings


def _places(monitors: Monitors) -> list[Ints]:
    """For each place at which all phases are read, the monitors that add up to its active power."""
    feeds = monitors.model.meters.feeds[monitors.model.monitors]
    places: list[Ints] = []
    for node in np.unique(feeds):
        here = np.flatnonzero((feeds == node) & (monitors.sign[:, 0] != 0))
        phases, first = np.unique(monitors.phase[here], return_index=True)
        if NO_PHASE in phases or len(phases) == 3:
            places.append(here[first[: 1 if NO_PHASE in phases else 3]])
    return places


def _named(meters: Meters, columns: Ints) -> str:
    return listing("monitor", (f"{meters.name[c]} at bus {meters.bus[c]}" for c in columns))


def _unaccounted(meters: Meters, columns: Ints, kw: float, of_kw: float) -> Finding:
    cause = "a load that the net lacks" if kw > 0 else "a generator that the net lacks"
    message = (
        f"The {_named(meters, columns)} reads {abs(kw):.3g} kW {'more' if kw > 0 else 'less'} than the meters and the "
        f"losses beyond it account for, which is {abs(kw) / of_kw:.0%} of its mean flow. The net has no unmetered "
        f"customer there. Look for {cause} or a customer listed on the wrong feeder, and check the monitor's ratio."
    )
    return Finding("unaccounted_power", "warning", message, tuple(meters.bus[columns]))


def _wiring(monitors: Monitors) -> list[Finding]:
    meters, columns = monitors.model.meters, monitors.model.monitors
    label, (of_p, of_q), unfit = meters.phase[columns], monitors.sign.T, ~np.isnan(monitors.slope)
    moved = ", ".join(f"{'abc'[a]} is {'abc'[b]}" for a, b in zip(label, monitors.phase, strict=True) if a != b)
    slopes = ", ".join(f"{slope:.2g}" for slope in monitors.slope[unfit][:3])
    undirected = (np.isnan(monitors.flow[:, ::2]) & ~np.isnan(meters.p_mw[:, columns])).sum(0) - monitors.spikes
    turned = "It was reversed for the fit. Power counts as positive from the bus into the line or transformer."
    cases = [
        ("monitor_reversed", of_p < 0, f"the power runs against that of the meters beyond it. {turned}"),
        ("monitor_reversed", (of_q < 0) & (of_p > 0), f"the reactive power runs against that of the meters. {turned}"),
        (
            "monitor_reversed",
            (of_q > 0) & (of_p < 0),
            "the reactive power runs with that of the meters, unlike the active power, and was used as it is.",
        ),
        (
            "monitor_phases",
            label != monitors.phase,
            f"the flows follow the meters of other phases ({moved}), and were used so. Correct the labels.",
        ),
        (
            "flow_unused",
            unfit,
            f"the flow changes by {slopes} kW for each kW of the meters beyond it, so it was not used. Check the "
            "monitor's line, unit, ratio and clock, and that each current is paired with its own phase's voltage.",
        ),
        (
            "flow_unused",
            ~unfit & (of_p == 0) & (of_q == 0),
            "the flow is always 0, or is a current whose direction the meters never tell, so it was not used.",
        ),
        (
            "flow_unused",
            monitors.spikes > 0,
            f"{monitors.spikes.sum()} reading(s) are over {SPIKE:g} times the usual peak, and were left out.",
        ),
        (
            "flow_unused",
            undirected > 0,
            f"{undirected.sum():,} currents were left out, since the power may flow either way at those times. They "
            "are missing from unaccounted_kw too. Export P and Q if the monitor records them.",
        ),
    ]
    return [
        Finding(code, "warning", f"At {_named(meters, columns[which])}: {message}", tuple(meters.bus[columns[which]]))
        for code, which, message in cases
        if which.any()
    ]

"""The screening's verdicts as findings: what was seen, what was done about it, and the remedy."""

from typing import Any, NamedTuple

import numpy as np

from ...findings import Finding, Severity, listing
from ..measurement.meters import Meters
from ..measurement.model import Model
from .verdicts import Kind, Verdict

ALL_METERS = "all meters of the feeder"
NOT_PROVEN = "This is not proven in both halves of the series and against other causes, so nothing was changed."
KEPT = "This method needs a length, so it was kept."
TURNED_OFF = "Repairs are turned off, so nothing was changed."

# By how much the voltage drops exceed what the powers and lengths account for
CAUSES = {
    1e-6: "powers in W are labelled MW",
    1e-3: "powers in kW are labelled MW or powers in W are labelled kW",
    1 / 4: "powers in kW were taken for kWh per quarter-hour",
    1 / 3: "the total of three phases is given as the power of each",
    2: "half-hour kWh are labelled kW",
    3: "the power of one phase is given as the total of three",
    4: "quarter-hour kWh are labelled kW",
    6: "single-phase customers lack their phase column or ten-minute kWh are labelled kW",
    12: "five-minute kWh are labelled kW",
    60: "one-minute kWh are labelled kW",
    1e3: "powers in MW are labelled kW or powers in kW are labelled W",
    1e6: "powers in MW are labelled W",
}
CONDUCTORS = ("phase or the neutral", "phases", "neutral", "phases and the neutral")
SPLIT_PHASE_KV = 0.25


class Text(NamedTuple):
    code: str
    severity: Severity
    seen: str
    remedy: str
    done: str = ""


_REVERSED = "The sign was reversed for this estimate."
_RISES = "the opposite sign at {who}: the voltage rises where it should fall."
_FACTOR = "{lead}he voltage drops on {feeder} are {size} times what its powers, lengths and {basis} account for."
_UNITS = "Check the units of the powers and of length_km{causes}."
_ROUNDED = "The voltages of {feeder} are rounded to {volts:.2g} V, and "
_DECIMAL = "The result rests largely on the library and the records. Export voltages with a decimal, or give "
_TREE = (
    "No cable types can explain that, so the result is doubtful there. Check how the lines are connected, the "
    "switches, which meter is on which bus, and whether the net lacks customers; rank_topologies compares alternatives."
)
_POOR = "The readings of {feeder} fit poorly, worst at {meters}. "
_LOOK = ", and look for loads without a meter and for wrong connections."

# fmt: off
TEXTS = {
    Kind.POWER_SIGN: Text(
        "power_sign", "warning", "{quantity} " + _RISES,
        "Correct it in the readings: consumption is positive.", _REVERSED),
    Kind.REACTIVE_SIGN: Text(
        "reactive_sign", "warning", "Reactive power has " + _RISES,
        "Correct it in the readings: inductive consumption is positive.", _REVERSED),
    Kind.NEGATIVE_REACTANCE: Text(
        "reactive_sign", "warning",
        "The reactances of {feeder} come out negative, so reactive power may have the opposite sign.",
        "It was used as given. Check that inductive consumption is positive."),
    Kind.SHIFT: Text(
        "time_shift", "warning", "{quantity} of {who} {verb} stamped {offset} against the feeder's voltages.",
        "Check the clock and the time zone, and whether a stamp marks the start or the end of its interval.",
        "The readings were moved for this estimate."),
    Kind.STUCK: Text(
        "bad_meter", "warning",
        "The {quantity} of {meters} is stuck at one value while the other readings show that it changes; `times` "
        "holds the first and last of each stretch.",
        "Have the meter checked, and leave out values that only fill a gap.", "These readings were set aside."),
    Kind.PILED_SPIKES: Text(
        "bad_meter", "warning",
        "Up to {count:.0f} readings of {meters} fit so badly that they were set aside, far more than at the others.",
        "Have it checked, and look for a load there that it does not read."),
    Kind.SWAP: Text(
        "swapped_meters", "warning", "The {quantity} of {meters} are swapped: each fits the other's bus.",
        "Correct the table that ties meters to buses.", "They were exchanged for this estimate."),
    Kind.WRONG_BUS: Text(
        "wrong_bus", "warning", "The voltage of {meters} does not fit its bus, but a place near {near}.",
        "Correct its bus, or the line that connects the bus.", "Its power was moved there and its voltage set aside."),
    Kind.WRONG_PHASE: Text(
        "wrong_phase", "warning", "The readings of {meters} fit another phase than the recorded one: {moves}.",
        "Correct the records.", "That phase was used, and the column phase of result.meters has it."),
    Kind.INFERRED_PHASE: Text(
        "inferred_phase", "info", "No phase is given for {meters}, but the voltage is that of a single phase.",
        "That phase was used, and the column phase of result.meters has it."),
    Kind.MISSING_PHASES: Text(
        "missing_phases", "error",
        "The customers of {feeder} are single-phase, but the readings have no phases, so impedances would come out "
        "three to six times too high.",
        "Add a phase column; it may be empty for most meters, whose phases are then inferred. These seem to share a "
        "phase each: {groups}."),
    Kind.UNMETERED_LOAD: Text(
        "unmetered_load", "warning",
        "The voltages show a load or generator{on_phase} that no meter reads; it varies by some {kw:.2g} kW. It is on "
        "or next to {lines}, near {meters}.",
        "Add it to the net, with its readings if there are any.",
        "Its power is treated as unknown, which weakens what can be said of the lines that feed it."),
    Kind.LINE_CHANGED: Text(
        "line_changed", "warning",
        "At about {when}, the resistance of {conductor} of {candidates} {moved} by {ohm:.2g} ohm.",
        "{advice}", "The estimate is of the state after that, from the later readings alone."),
    Kind.ZERO_Q: Text(
        "assumed_power_factor", "warning", "Reactive power is always 0 for {buses}, so it counts as not measured.",
        "The power factor there is fitted, which widens the ranges. Export reactive power if the meters record it."),
    Kind.FEEDER_FACTOR: Text("scale_mismatch", "error", _FACTOR, _UNITS),
    Kind.POSSIBLE_FACTOR: Text(
        "scale_mismatch", "warning", _FACTOR,
        _UNITS + " If both are right, the lines' types are not those of the {basis}."),
    Kind.METER_FACTOR: Text(
        "scale_mismatch", "warning",
        "The feeder's voltages show about {factor:.2g} times the power that is read by {meters}.",
        "Check its unit and its transformer ratio{causes}.{bypass}", "Its power was scaled so for this estimate."),
    Kind.ODD_VOLTAGE: Text(
        "bad_meter", "warning", "The voltage of {meters} contradicts all other readings, which fit without it.",
        "Check where that voltage is taken, and its transformer ratio.", "It was set aside."),
    Kind.WRONG_LENGTH: Text(
        "wrong_length", "warning", "The length of {lines} is far too {seems} for any type in the library.",
        "Correct length_km. If it is right, look for {other}.",
        "It was taken as unknown, so that it moves no other line."),
    Kind.WRONG_PIN: Text(
        "poor_fit", "warning", "The readings contradict the pinned type of {lines}, or else its length.",
        "Check both, or give the line more than one candidate in library.",
        "Its impedance was left free, so that it moves no other line."),
    Kind.OUTAGE: Text(
        "dropped_snapshots", "info",
        "In {count} intervals, all voltages of a phase of {feeder} dip together, as in an outage. They were left out.",
        "Nothing needs doing."),
    Kind.HUGE_POWER: Text(
        "scale_mismatch", "error",
        "The power of {meters}, {kw:,.0f} kW on average, would cause far larger voltage drops than were read.",
        f"Most likely {CAUSES[1e-3]}. Correct the unit."),
    Kind.HUGE_DROPS: Text(
        "scale_mismatch", "error",
        "The powers and lengths of {feeder} call for voltage drops at least {factor:.0f} times those that were read.",
        "{advice}"),
    Kind.DUMMY_LENGTHS: Text(
        "dummy_lengths", "error",
        "length_km is exactly 1 for {lines}, but the voltage drops are too small for that with any type in the "
        "library: it is a placeholder.",
        "Give real lengths; rough ones will do, with a larger length_std."),
    Kind.ONE_STEP: Text(
        "coarse_voltage", "warning", _ROUNDED + "they hardly leave one step.",
        _DECIMAL + "readings from a time of heavier load."),
    Kind.FEW_STEPS: Text(
        "coarse_voltage", "warning",
        _ROUNDED + "{count} snapshots leave a customer's resistance to the root {error:.0%} uncertain.",
        _DECIMAL + "a series at least {longer:.0f} times as long."),
    Kind.CROSS_TALK: Text(
        "poor_fit", "warning",
        "The voltages beyond {lines} do not follow the power of {meters} as the net says they should.", _TREE),
    Kind.NEGATIVE_LINES: Text("poor_fit", "warning", "The voltage rises along {lines} as the load grows.", _TREE),
    Kind.KINSHIP: Text(
        "poor_fit", "warning", "The voltages of {meters} stray from the fit together.", _TREE + "{if_balanced}"),
    Kind.ABOVE_STATED_NOISE: Text(
        "poor_fit", "warning", _POOR + "The residuals are {size:.1f} times the stated noise.",
        "Raise voltage_std or leave it out" + _LOOK),
    Kind.VOLTAGE_NOISE: Text(
        "poor_fit", "warning", _POOR + "The voltages are up to {size:.1%} off the fit, more than any meter's noise.",
        "Check the meters" + _LOOK),
    Kind.POWER_NOISE: Text(
        "poor_fit", "warning", _POOR + "The powers would have to be {size:.0%} off.",
        "Check that voltages and powers are both means" + _LOOK + "{if_balanced}"),
    Kind.LOST_SNAPSHOTS: Text(
        "poor_fit", "warning", _POOR + "{size:.0%} of the snapshots fit so badly that they were dropped.",
        "Check for switching in that time" + _LOOK),
    Kind.SPIKES: Text(
        "spikes", "info",
        "{voltages} voltage and {powers} power readings of {meters} are far from what all other readings imply, and "
        "were set aside.{harmless}",
        "Nothing needs doing unless they pile up at one meter."),
    Kind.DROPPED_SNAPSHOTS: Text(
        "dropped_snapshots", "info",
        "{count} of {total} snapshots of {feeder} were dropped, since many of their readings do not fit.",
        "If they are consecutive, look for switching or an outage then."),
}
# fmt: on


def finding(model: Model, verdict: Verdict, instead: str = "") -> Finding:
    """`instead` says why the verdict's repair was not made."""
    text, meters, feeder = TEXTS[verdict.kind], model.meters, model.feeder
    columns, lines = list(verdict.columns), feeder.lines.label[list(verdict.lines)]
    words = {
        "feeder": f"the feeder at bus {feeder.root_bus}",
        "meters": _named(meters, columns),
        "buses": listing("bus", meters.bus[columns]),
        "lines": listing("line", lines),
        "if_balanced": " If customers are single-phase, add a phase column." * (feeder.n_phases == 1),
    }
    everyone = np.flatnonzero(meters.of_customers).tolist()
    words["who"] = ALL_METERS if columns == everyone else words["meters"]
    sentences = " ".join(filter(None, (text.seen, text.done and (instead or text.done), text.remedy)))
    message = sentences.format_map(words | verdict.facts | _particulars(model, verdict, **verdict.facts))
    buses = tuple(meters.bus[columns]) if columns or len(lines) else (feeder.root_bus,)
    return Finding(text.code, text.severity, message, buses, tuple(lines), verdict.times)


def _particulars(model: Model, verdict: Verdict, **facts: Any) -> dict[str, str]:
    """The phrases that are more than a number."""
    meters, feeder, names = model.meters, model.feeder, model.feeder.phase_names
    match verdict.kind:
        case Kind.POWER_SIGN:
            return {"quantity": "Active and reactive power have" if facts["reactive"] else "Active power has"}
        case Kind.SHIFT:
            lag, minutes = facts["lag"], f" ({facts['minutes']:g} min)" * bool(facts["minutes"])
            both = facts["quantity"] == "readings"
            return {
                "quantity": "All readings" if both else f"The {facts['quantity']}",
                "verb": "are" if both else "is",
                "offset": f"{abs(lag)} interval{'s' * (abs(lag) > 1)}{minutes} {'late' if lag > 0 else 'early'}",
            }
        case Kind.WRONG_BUS:
            return {"near": _named(meters, list(facts["near"]))}
        case Kind.WRONG_PHASE:
            moves = zip(verdict.columns, facts["phases"], strict=True)
            phrases = (f"{meters.bus[c]} from {names[meters.phase[c]]} to {names[to]}" for c, to in moves)
            return {"moves": listing("bus", phrases)}
        case Kind.MISSING_PHASES:
            return {"groups": "; ".join(listing("bus", meters.bus[list(group)], 4) for group in facts["groups"])}
        case Kind.UNMETERED_LOAD:
            return {"on_phase": f" on phase {names[facts['phase']]}" if facts["phase"] >= 0 else ""}
        case Kind.LINE_CHANGED:
            return _of_a_change(model, verdict, **facts)
        case Kind.METER_FACTOR:
            bypass = " If both are right, some power passes the meter unread." * int(facts["factor"] > 1)
            return {"causes": _causes(facts["factor"] / 1.2, facts["factor"] * 1.2), "bypass": bypass}
        case Kind.WRONG_LENGTH:
            beside = "a second cable beside it, or a voltage that is taken before it"
            return {"other": "a bad joint" if facts["seems"] == "short" else beside}
        case Kind.FEEDER_FACTOR | Kind.POSSIBLE_FACTOR:
            low, high = max(facts["low"], facts["high"] / 100), facts["high"]
            split = feeder.vn_kv <= SPLIT_PHASE_KV and not feeder.three_wire and low / 1.25 < 2 < high * 1.25
            lead = "Most likely the feeder is split-phase (120/240 V) or has only two wires, which is not supported: t"
            size = f"{low:.2g}" if high < 1.1 * low else f"{low:.2g} to {high:.2g}"
            return {"lead": lead if split else "T", "size": size, "causes": _causes(low / 1.1, high * 1.1)}
        case Kind.HUGE_DROPS:
            return {"advice": _of_huge_drops(feeder.vn_kv, facts["km"], facts["kw"])}
        case Kind.SPIKES if meters.mismatch.any():
            return {"harmless": " Sound meters show that too, if a brief load is in only a voltage or only a power."}
        case Kind.SPIKES:
            unmetered = np.isnan(meters.p_mw[:, meters.loaded]).all(0).any()
            return {"harmless": " Sound meters show that too, beside a brief load that has no meter." * int(unmetered)}
    return {}


def _of_a_change(model: Model, verdict: Verdict, ohm: float, phases: bool, neutral: bool) -> dict[str, Any]:
    (time,), labels = verdict.times, model.feeder.lines.label[list(verdict.lines)]
    dated = isinstance(time, np.datetime64)
    risen = "Have it inspected soon: a joint that goes bad heats up"
    risen += ", and a neutral that breaks puts overvoltage on the customers." if neutral or not phases else "."
    return {
        "when": np.datetime_as_string(time, "m").replace("T", " ") + " UTC" if dated else f"step {time}",
        "conductor": f"the {CONDUCTORS[phases + 2 * neutral]}",
        "candidates": "line " + " or ".join(map(str, labels)),
        "moved": "rose" if ohm > 0 else "fell",
        "ohm": abs(ohm),
        "advice": risen if ohm > 0 else "If a cable was replaced or a joint repaired then, update the records.",
    }


def _of_huge_drops(vn_kv: float, km: float, kw: float) -> str:
    if km > 2.5 * vn_kv:  # no feeder is built of sections that long for its voltage
        return f"A typical line is {km:.3g} km long, so length_km seems to hold metres. Divide it by 1000."
    if kw > 250 * vn_kv:
        return f"A typical meter reads {kw:,.0f} kW, so it seems that {CAUSES[1e-3]}. Correct the unit."
    return f"A typical meter reads {kw:.3g} kW and a typical line is {km:.3g} km long. Check both units, and vn_kv."


def _causes(low: float, high: float) -> str:
    """The usual causes of a factor in this range, or the nearest one if it is extreme."""
    middle = np.sqrt(low * high)
    ranked = sorted(CAUSES, key=lambda factor: abs(np.log(factor / middle)))
    fitting = [f for f in ranked if low <= f <= high] or ranked[: int(not 0.05 < middle < 20)]
    fitting = [f for rank, f in enumerate(fitting) if rank < 2 or f == 6]  # the one that users least expect
    return f": such a factor arises if {', or if '.join(CAUSES[f] for f in fitting)}" if fitting else ""


def _named(meters: Meters, columns: list[int]) -> str:
    """`the meters at buses 3, 4`, or `meter A (bus 3)` where they have IDs."""
    buses, names = meters.bus[columns], meters.name[columns]
    if len(names) and all(names):
        return listing("meter", (f"{name} (bus {bus})" for name, bus in zip(names, buses, strict=True)))
    return f"the meter{'s' * (len(set(buses)) > 1)} at {listing('bus', buses)}"

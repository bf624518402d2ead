"""What was found of the meters' timing, in words."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ...findings import Finding
from ..tracks import Channel, P, about
from .series import SPOT, Series, Windows

STATE = "If that is wrong, state it with voltage_timing and power_timing (--voltage-timing, --power-timing)."
TOO_DILUTED = 3.0  # times the share that the windows aim at


def as_given(series: list[Series]) -> Finding:
    every = f"every {_minutes(series[0].interval)}"
    if all(each.stated for each in series):
        return Finding("timing", "info", f"Voltages and powers come {every} and, as stated, cover the same times.")
    message = f"Voltages and powers come {every}, and nothing shows that they cover different times. {STATE}"
    return Finding("timing", "info", message)


def resampled(
    series: list[Series],
    windows: Windows,
    exact: bool,
    dilution: Mapping[tuple[int, Channel], float],
    dropped: list[Series],
    rare: list[Series],
    aim: float,
) -> list[Finding]:
    voltages, powers = [s for s in series if s.is_voltage], [s for s in series if s.channel == P]
    stepped = [each for each in powers if (each.column, P) in dilution]
    sentences = [_kinds(name, own) for name, own in (("Voltages", voltages), ("Powers", powers)) if own]
    sentences += _clocks(series)
    if stepped:
        sentences.append(f"Energies come in steps of {_kwh(stepped)}.")
    if dropped:
        sentences.append(f"Reactive energy in steps of {_kwh(dropped).replace('W', 'var')} is too coarse to use.")
    loss = "." if exact else ", since only their slower changes agree. The ranges allow for the rest."
    sentences.append(f"All were averaged over {_minutes(windows.length)}{loss}")
    stated = all(each.stated for each in series)
    findings = [Finding("timing", "info", " ".join([*sentences, *[STATE] * (not stated)]))]
    if coarse := [each for each in stepped if dilution[each.column, P] > TOO_DILUTED * aim]:
        message = (
            f"energies in steps of {_kwh(coarse)} are too coarse for the load, even over {_minutes(windows.length)}, "
            "so they say little of the lines. Export them with more decimals, or give a longer series."
        )
        findings.append(about("coarse_energy", "warning", message, (each.source for each in coarse)))
    if rare:
        message = (
            "readings of some quantity are over an hour apart, so they cannot be brought to the other meters' times "
            "and were left out. Export them at least hourly."
        )
        findings.append(about("unaligned_times", "warning", message, (each.source for each in rare)))
    return findings


def _kinds(name: str, series: list[Series]) -> str:
    """`Voltages are spot values every 10 min.`"""
    counts = Counter(
        (kind, _minutes(interval)) for _, kind, interval in {(s.source, s.kind, s.interval) for s in series}
    )
    parts = [
        (f"spot values every {every}" if kind == SPOT else f"means over {every}, stamped at the {kind}")
        + f" ({count} meter{'s' * (count > 1)})" * (len(counts) > 1)
        for (kind, every), count in sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:4]
    ]
    if len(counts) == 1 and not series[0].stated and series[0].kind != SPOT:
        return f"{name} are taken as {parts[0]}."
    return f"{name} are {', or '.join(parts)}."


def _clocks(series: list[Series]) -> list[str]:
    off = {each.source: np.abs(each.late + each.drift * each.stamps[[0, -1]]).max() for each in series}
    wrong = [minutes for minutes in off.values() if minutes]
    drift = ", and some drift" * any(each.drift for each in series)
    if wrong:
        return [f"The clocks of {len(wrong)} of {len(off)} meters are off by up to {_minutes(max(wrong))}{drift}."]
    beats = {round(each.stamps[0] % each.interval, 1) for each in series if each.channel == P}
    return ["The meters read at different moments."] * (len(beats) > 1)


def _minutes(minutes: float) -> str:
    return f"{60 * minutes:.0f} s" if minutes < 1 else f"{minutes:.2g} min" if minutes < 99 else f"{minutes / 60:.2g} h"


def _kwh(series: list[Series]) -> str:
    return f"{np.median([1e3 * each.step * each.interval / 60 for each in series]):.2g} kWh"

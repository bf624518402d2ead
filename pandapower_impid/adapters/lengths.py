"""Lines whose `length_km` is empty: measured on the map where there is one, and else left to the readings."""

import copy
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats
from ..findings import Finding, listing
from ..tables import Net, numbers
from .geodata import drawn_lengths_km

DRAWN_STD = 0.2  # relative; a straight line from bus to bus is 30 % short of a cable that turns one corner
USUAL_KM = 0.025  # of a section between forks and meters at 0.4 kV: the width of a plot
GROWTH = 0.8  # its exponent in the rated voltage, which makes it 570 m at 20 kV
USUAL_SPREAD = 1.2  # of its logarithm: nineteen in twenty sections measure 2 to 270 m
LEAST_SPREAD = 0.7  # the lengths that are missing may not be like those that are there
USUAL_WEIGHT = 2.0  # sections' worth of belief in the usual length


def with_drawn_lengths(net: Net) -> tuple[Net, pd.Index]:
    """The net with empty lengths taken from its coordinates, and those lines. The other tables are shared.

    A length that is marked `length_assumed` counts as empty.
    """
    length = pd.Series(numbers(net.line, "length_km"), net.line.index).mask(numbers(net.line, "length_assumed", 0) > 0)
    if not length.hasnans:
        return net, length.index[:0]
    net = copy.copy(net)
    net["line"] = net.line.assign(length_km=length)
    filled = net.line["length_km"] = length.fillna(drawn_lengths_km(net))
    return net, length.index[length.isna() & filled.notna()]


def likely_lengths(section_km: Floats, is_service: Bools, vn_kv: float) -> tuple[Floats, Floats]:
    """For each section, the median and the logarithm's spread of a log-normal law for its length.

    Services and mains each learn theirs from those of their kind whose length is not NaN.
    """
    usual = np.log(USUAL_KM * (vn_kv / 0.4) ** GROWTH)
    median, spread = np.empty((2, len(section_km)))
    for kind in (is_service, ~is_service):
        known = np.log(section_km[kind & (section_km > 0)])
        weight = len(known) + USUAL_WEIGHT
        mean = (known.sum() + USUAL_WEIGHT * usual) / weight
        squares = ((known - mean) ** 2).sum() + USUAL_WEIGHT * (USUAL_SPREAD**2 + (usual - mean) ** 2)
        median[kind], spread[kind] = np.exp(mean), max(np.sqrt(squares / weight), LEAST_SPREAD)
    return median, spread


def describe_lengths(drawn: Collection[int], unknown: Collection[int]) -> list[Finding]:
    findings = []
    if len(drawn):
        message = (
            f"length_km is empty for {listing('line', drawn)}, so it is taken from the coordinates, give or take "
            f"{DRAWN_STD:.0%}. Recorded lengths would tell the types better."
        )
        findings.append(Finding("drawn_length", "info", message, lines=tuple(drawn)))
    if len(unknown):
        message = (
            f"length_km is empty for {listing('line', unknown)}, and no coordinates give it. The impedance is "
            "estimated all the same, but only its ratios, such as x / r, tell the type, and a wrong unit of the powers "
            "may go unnoticed. Written nets get the length that goes with their type. Rough lengths would help."
        )
        findings.append(Finding("unknown_length", "warning", message, lines=tuple(unknown)))
    return findings

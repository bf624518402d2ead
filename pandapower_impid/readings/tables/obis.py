"""OBIS codes, `A-B:C.D.E*F`, after IEC 62056-61."""

import re
from typing import NamedTuple

from ..tracks import NO_PHASE

# Four numbers without A and B are a code only if the last looks like a billing period: an IP address has four too.
CODE = r"""(?<![\d.])(?:\d{1,2}-\d{1,3}:\d{1,3}(?:\.\d{1,3}){2,3}
    |\d{1,3}(?:\.\d{1,3}){2}(?:\.255|\.0\d|(?:\.\d{1,3}){2,3})?)(?:[*&]\d+)?(?![\d.])"""
# Group C, less 20 for each phase: quantity, sign and quadrant.
_QUANTITY = {1: ("p", 1, 0), 2: ("p", -1, 0), 3: ("q", 1, 0), 4: ("q", -1, 0), 16: ("p", 0, 0)}
_QUANTITY |= {5: ("q", 1, 1), 6: ("q", 1, 2), 7: ("q", -1, 3), 8: ("q", -1, 4)}
_QUANTITY |= {9: ("s", 1, 0), 10: ("s", -1, 0), 11: ("i", 0, 0), 12: ("v", 0, 0), 13: ("pf", 0, 0)}
# Group D. By the standard 9 counts from the start of the billing period, but load profiles use it per interval too.
_PROCESSING = dict.fromkeys((4, 5, 24, 25, 27, 28), "mean") | {7: "spot", 8: "counter", 9: "energy", 29: "interval"}
_ELECTRICITY, _PRESENT_PERIOD = 1, 255


class Obis(NamedTuple):
    quantity: str
    processing: str
    sign: int
    part: int
    phase: int


def decode(code: str) -> Obis | None:
    """None for another medium, a past billing period, a harmonic, an extreme or any quantity that is not read."""
    groups = list(map(int, re.findall(r"\d+", code)))
    if ":" not in code and len(groups) < 5:
        groups = [_ELECTRICITY, 0, *groups]
    medium, _, measured, processed, tariff, period, *_ = *groups, _PRESENT_PERIOD
    conductor, measured = divmod(measured, 20)
    if medium != _ELECTRICITY or period != _PRESENT_PERIOD or conductor > 3 or measured not in _QUANTITY:
        return None
    processing = _PROCESSING.get(processed)
    if not processing or (tariff and processing in ("mean", "spot")):
        return None
    quantity, sign, quadrant = _QUANTITY[measured]
    return Obis(quantity, processing, sign, 1000 * quadrant + tariff, conductor - 1 if conductor else NO_PHASE)

"""Numbers and codes as the report's reader sees them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core.estimate import IDENTIFIED

DASH, SPACE = "\N{EN DASH}", "\N{NO-BREAK SPACE}"
STATUS_MEANINGS = {
    "identified": "The readings give one type 95 % or more.",
    "assumed": "The records and the lines around it point to one type, but the readings cannot test that.",
    "ambiguous": "The readings do not settle its type.",
    "not_in_library": "No known type fits the readings.",
    "unobserved": "No reading depends on it.",
    "skipped": "It was left out of the fit.",
}


def percent(share: float) -> str:
    """Rounding must not turn a doubt into a certainty."""
    if pd.isna(share):
        return DASH
    text = ">99" if 0.99 < share < 1 else "<1" if 0 < share < 0.01 else f"{100 * share:.0f}"
    return f"{text}{SPACE}%"


def chance(probability: float) -> str:
    """Samples cannot tell the last fraction of a per cent, and only what is identified shows as 95 %."""
    return percent(np.clip(probability, 0.001, 0.999 if probability >= IDENTIFIED else IDENTIFIED - 0.01))


def digits(value: float) -> str:
    """Three significant ones, without an exponent."""
    if pd.isna(value):
        return DASH
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(value, 3, unique=False, fractional=False, trim="k").rstrip(".")


def amount(value: float, unit: str, scale: float = 1.0) -> str:
    return DASH if pd.isna(value) else f"{digits(scale * value)}{SPACE}{unit}"


def volts(value: float) -> str:
    if pd.isna(value):
        return DASH
    return f"{value:.{3 if abs(value) < 0.1 else 2 if abs(value) < 10 else 1}f}{SPACE}V"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def moment(time: Any) -> str:
    """A finding's time, which is the user's own label and may be a mere number."""
    return f"{time:%Y-%m-%d %H:%M %Z}".strip() if isinstance(time, pd.Timestamp) else str(time)


def _in(unit: str, scale: float = 1.0) -> Callable[[float], str]:
    return lambda value: f"{float(f'{round(scale * value, 3):.3g}'):g}{SPACE}{unit}".rstrip(SPACE)


def _change(factor: float) -> str:
    return f"{100 * (factor - 1):+.1f}{SPACE}%".replace("-", "\N{MINUS SIGN}")


FEEDER_FIGURES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "verdict": ("Verdict", str),
    "held_out_error_v": ("Error of a voltage's change, on held-out days", volts),
    "regression_error_v": ("The same for a plain regression", volts),
    "converged": ("The fit converged", lambda value: "yes" if value else "no"),
    "snapshots": ("Points in time used", "{:,.0f}".format),
    "interval_min": ("Readings compared over", _in("min")),
    "resistance_factor": ("All resistances, against the data sheets", _change),
    "length_factor": ("All lengths, against the records", _change),
    "earthing_ohm": ("Earthing resistance of the neutral", _in("Ω")),
    "unaccounted_kw": ("Power that no meter accounts for", _in("kW")),
    "voltage_step_v": ("Resolution of the voltages", _in("V")),
    "voltage_std": ("Noise of a voltage reading", _in("%", 100)),
    "gain_std": ("Spread of the meters' constant voltage errors", _in("%", 100)),
    "power_std": ("Noise of a power reading", _in("%", 100)),
    "power_gain_std": ("Spread of the meters' constant power errors", _in("%", 100)),
    "variance_inflation": ("Factor on the variance, for errors that last", _in("")),
    "minimax_pu": ("Largest voltage error of the best fit", _in("%", 100)),
    "tolerance_pu": ("Voltage error allowed", _in("%", 100)),
    "free_lines": ("Lines that the readings leave free", "{:,.0f}".format),
}


def feeder_figures(row: dict[str, Any]) -> list[tuple[str, str]]:
    """Label and text of the figures that a row of `Result.feeders` has. An unknown column keeps its name."""
    given = {name: value for name, value in row.items() if (np.ndim(value) or pd.notna(value)) and name != "reason"}
    known = [(label, show(given.pop(name))) for name, (label, show) in FEEDER_FIGURES.items() if name in given]
    return known + [(name, f"{value:.4g}" if isinstance(value, float) else str(value)) for name, value in given.items()]


FILTERS = {show.__name__: show for show in (percent, chance, digits, amount, volts, counted, moment)}

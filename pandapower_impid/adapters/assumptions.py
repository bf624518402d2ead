"""The options that describe a study's input, whatever the method."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..findings import listing, refusal
from ..tables import Net, numbers
from .library import LibraryOption

ALPHA_PER_K = 0.004  # pandapower's own default, between copper and aluminium
MAX_LENGTH_STD = 0.5


@dataclass(frozen=True)
class Assumptions:
    """See `estimate_impedances`."""

    library: LibraryOption = None
    length_std: float | pd.Series = 0.05
    temperature_c: float | pd.Series | None = None
    power_factor: float = 0.95
    zero_sequence_ratio: tuple[float, float] = (4.0, 3.0)
    zero_sequence_std: float = 0.3

    @classmethod
    def of(cls, library: LibraryOption, length_std: float | pd.Series, others: Mapping[str, Any]) -> "Assumptions":
        known = [field.name for field in fields(cls)][2:]
        if unknown := sorted(set(others) - set(known)):
            raise refusal("bad_option", f"There is no {listing('option', unknown)}. Did you mean {' or '.join(known)}?")
        return cls(library, length_std, **others)

    def __post_init__(self) -> None:
        if isinstance(self.library, Iterator):  # it is read once for each net
            object.__setattr__(self, "library", list(self.library))
        if not _within(self.power_factor, 1e-3, 1):
            raise refusal("bad_option", f"power_factor must be above 0 and at most 1, not {self.power_factor!r}.")
        ratio = self.zero_sequence_ratio
        if np.shape(ratio) != (2,) or not all(_within(part, 1e-3, 100) for part in ratio):
            message = f"zero_sequence_ratio must be two positive numbers, r0/r and x0/x, not {ratio!r}."
            raise refusal("bad_option", message)
        if not _within(self.zero_sequence_std, 0, 1):
            raise refusal("bad_option", f"zero_sequence_std must lie in 0 to 1, not {self.zero_sequence_std!r}.")

    def line_length_std(self, net: Net) -> pd.Series:
        return _per_line(net, "length_std", self.length_std, 0, MAX_LENGTH_STD, "0.05 stands for 5 %")

    def line_temperature(self, net: Net) -> pd.Series | None:
        """Degrees C by line: the option, else the net's column if its power flow uses it, else None."""
        if self.temperature_c is not None:
            return _per_line(net, "temperature_c", self.temperature_c, -50, 250, "in degrees Celsius")
        if net.get("user_pf_options", {}).get("consider_line_temperature"):
            return pd.Series(numbers(net.line, "temperature_degree_celsius", 20), net.line.index)
        return None


def alpha(net: Net) -> pd.Series:
    """By line, the temperature coefficient of resistance: its own, else the typical one of the net's types."""
    stated = numbers(pd.DataFrame(net.std_types.get("line", {}).values()), "alpha")
    typical = float(np.nanmedian(stated)) if np.isfinite(stated).any() else ALPHA_PER_K
    return pd.Series(numbers(net.line, "alpha", typical), net.line.index)


def heating(net: Net, temperature_c: pd.Series | None) -> pd.Series:
    """By line, its resistance over that at 20 degrees C."""
    return pd.Series(1.0, net.line.index) if temperature_c is None else 1 + alpha(net) * (temperature_c - 20)


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low <= float(value) <= high


def _per_line(net: Net, name: str, given: float | pd.Series, low: float, high: float, hint: str) -> pd.Series:
    if np.ndim(given) and not isinstance(given, pd.Series):
        raise refusal("bad_option", f"{name} must be a number, or a Series that is indexed like net.line.")
    values = pd.to_numeric(pd.Series(given, net.line.index), errors="coerce").astype(float)
    if len(wrong := values.index[~values.between(low, high)]):
        where = f"for every line, also {listing('line', wrong)}" if np.ndim(given) else f"not {given!r}"
        message = f"{name} must lie in {low} to {high} ({hint}), {where}."
        raise refusal("bad_option", message, lines=wrong if np.ndim(given) else ())
    return values

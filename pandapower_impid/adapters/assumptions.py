"""The options that describe a study's input, whatever the method."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..findings import listing, refusal
from .library import LibraryOption
from .tables import Net, numbers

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

    def __post_init__(self) -> None:
        if not 0 < self.power_factor <= 1:
            raise refusal("bad_option", f"power_factor must be above 0 and at most 1, not {self.power_factor}.")
        if np.shape(self.zero_sequence_ratio) != (2,) or not min(self.zero_sequence_ratio) > 0:
            message = (
                f"zero_sequence_ratio must be two positive numbers, r0/r and x0/x, not {self.zero_sequence_ratio}."
            )
            raise refusal("bad_option", message)
        if not 0 <= self.zero_sequence_std <= 1:
            raise refusal("bad_option", f"zero_sequence_std must lie in 0 to 1, not {self.zero_sequence_std}.")

    def line_length_std(self, net: Net) -> pd.Series:
        return _per_line(net, "length_std", self.length_std, 0, MAX_LENGTH_STD, "0.05 stands for 5 %")

    def line_temperature(self, net: Net) -> pd.Series | None:
        """Degrees C by line: the option, else the net's column if its power flow uses it, else None."""
        if self.temperature_c is not None:
            return _per_line(net, "temperature_c", self.temperature_c, -50, 250, "in degrees Celsius")
        if net.get("user_pf_options", {}).get("consider_line_temperature"):
            return pd.Series(numbers(net.line, "temperature_degree_celsius", 20), net.line.index)
        return None


def heating(temperature_c: pd.Series | None) -> pd.Series | float:
    """Resistance over that at 20 degrees C."""
    return 1.0 if temperature_c is None else 1 + ALPHA_PER_K * (temperature_c - 20)


def _per_line(net: Net, name: str, given: float | pd.Series, low: float, high: float, hint: str) -> pd.Series:
    values = pd.to_numeric(pd.Series(given, net.line.index), errors="coerce").astype(float)
    if len(wrong := values.index[~values.between(low, high)]):
        where = f"for every line, also {listing('line', wrong)}" if np.ndim(given) else f"not {given!r}"
        message = f"{name} must lie in {low} to {high} ({hint}), {where}."
        raise refusal("bad_option", message, lines=wrong if np.ndim(given) else ())
    return values

"""What all studies over the solution nets share."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from ..adapters.library import with_zero_sequence
from ..adapters.tables import Net, in_service, texts
from ..core.feeder import Floats
from ..core.thinning import distinct
from ..findings import ImpidWarning, listing, refusal
from ..result import Result, SolutionNets
from ..studies.flows import Copies

Scenario = Callable[[Net], object] | None
"""Changes a solution net in place, such as by scaling its loads, before it is studied."""

DEFAULT_NETS = 20  # the extremes of 20 samples enclose 19 / 21 of the probability
TAIL = 0.05  # low and high bound 90 % of the weight, as they do in `Result.lines`


def solution_nets(result: Result, n: int) -> SolutionNets:
    """All distinct solutions if there are at most `n`, and otherwise those among `n` evenly spaced samples.

    `Result.solution_nets` picks the centres of clusters, whose spread is smaller than that of the samples.
    """
    if not isinstance(n, Integral) or n < 1:
        raise refusal("bad_option", f"n must be a whole number, 1 or more, not {n!r}.")
    draws = result._draws
    points = draws.ohm.reshape(len(draws.ohm), -1)
    rows, counts = distinct(points)
    if len(rows) > n:
        spaced = np.arange(n) * len(points) // n
        rows, counts = distinct(points[spaced])
        rows = spaced[rows]
    return SolutionNets(result._writer, draws, rows, counts / counts.sum())


@dataclass(frozen=True)
class Case:
    """A solution net under a scenario, ready for its power flow."""

    net: Net
    by_phase: bool

    @classmethod
    def of(cls, result: Result, solution: Net, scenario: Scenario, three_phase: bool | None) -> "Case":
        returned = None if scenario is None else scenario(solution)
        net = returned if isinstance(returned, type(solution)) else solution
        if three_phase is None:
            three_phase = any(len(in_service(net, name)) for name in ("asymmetric_load", "asymmetric_sgen"))
        if three_phase:
            _count_all_consumers(net)
            _assume_zero_sequence(net, result._writer.zero_sequence_ratio)
        return cls(net, three_phase)

    def solve(self, copies: Copies | None = None) -> Copies:
        """The net itself, or copies of it with added power. Raises `ImpidError` if there is no solution."""
        solved = copies or Copies.of(self.net, 1)
        try:
            # The default start fails on a line without reactance, and by phase on one to a bus out of service
            if solved.solve(self.by_phase) or solved.solve(self.by_phase, init="flat"):
                return solved
        except (KeyError, TypeError, ValueError, NotImplementedError) as error:
            if not self.by_phase:
                raise
            message = (
                f"runpp_3ph cannot run on the net: {' '.join(str(error).split())}. Give transformers and "
                "ext_grids their zero-sequence data, or study it balanced: three_phase=False, and no phase."
            )
            raise refusal("bad_net", message) from error
        message = (
            f"pandapower finds no solution under the {'added power' if copies else 'loads of the net'}. Check the "
            "loads' size and unit, and the impedances of the lines that were skipped or unobserved."
        )
        raise refusal("no_convergence", message)


def weighted_range(values: Sequence[pd.Series], weights: Floats) -> pd.DataFrame:
    """Mean, low, high, min and max of each row; NaN unless every net has a value for it."""
    table = pd.concat(values, axis=1, sort=False)
    numbers = table.to_numpy(float)
    low, high = weighted_bounds(numbers, np.broadcast_to(weights, numbers.shape))
    columns = {"mean": numbers @ weights, "low": low, "high": high, "min": numbers.min(1), "max": numbers.max(1)}
    return pd.DataFrame(columns, table.index).mask(table.isna().any(axis=1), axis=0)


def weighted_bounds(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The values in each row beyond which lies less than TAIL of its weight; NaN for a row without weight."""
    order = np.argsort(values, axis=1)
    ranked, reached = np.take_along_axis(values, order, 1), np.take_along_axis(weights, order, 1).cumsum(1)
    total, rows = reached[:, -1:], np.arange(len(values))
    low, high = (ranked[rows, (reached >= share * total).argmax(1)] for share in (TAIL - 1e-9, 1 - TAIL + 1e-9))
    return np.where(total[:, 0] > 0, low, np.nan), np.where(total[:, 0] > 0, high, np.nan)


def _count_all_consumers(net: Net) -> None:
    """runpp_3ph silently leaves out storage, and loads and sgens whose type is not wye or delta."""
    for name in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        net[name]["type"] = [kind if kind == "delta" else "wye" for kind in texts(net[name], "type")]
    if ignored := [name for name in ("storage", "motor", "ward", "xward") if len(in_service(net, name))]:
        message = f"runpp_3ph ignores the {listing('table', ignored)}. Model them as loads, or pass three_phase=False."
        raise refusal("bad_net", message)


def _assume_zero_sequence(net: Net, ratio: tuple[float, float]) -> None:
    net.line = with_zero_sequence(net.line, ratio)
    assumed = net.line.pop("assumed_zero_sequence")
    # A line without a type is a rare draw from outside the library, unless no line has the data
    if assumed.all() or any(texts(net.line[assumed], "std_type")):
        message = (
            f"Some types have no zero-sequence impedance, so r0 = {ratio[0]:g} r and x0 = {ratio[1]:g} x are assumed, "
            "and the range does not show that doubt. Add r0_ohm_per_km and x0_ohm_per_km to the types."
        )
        warnings.warn(f"[assumed_zero_sequence] {message}", ImpidWarning, stacklevel=4)

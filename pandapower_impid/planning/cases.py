"""Solution nets under a scenario, and what their power flows rest on that the readings did not give."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..adapters.library import with_values_of_types, with_zero_sequence
from ..adapters.writeback import ZERO_SEQUENCE
from ..core.arrays import Bools
from ..execution.parts import with_bar
from ..findings import Finding, listing, refusal
from ..results.data import ResultData
from ..studies.flows import PHASES, Copies
from ..tables import Net, in_service, numbers, texts
from .solutions import solution_nets
from .zbus import has_voltage_dependent_loads

Scenario = Callable[[Net], object] | None
"""Changes a solution net in place, such as by scaling its loads, before it is studied."""

LEAST_MW = 1e-6  # at both ends of a line that carries power
# runpp_3ph leaves these out, or solves them wrongly, without a word
NOT_BY_PHASE = ("storage", "motor", "ward", "xward", "gen", "dcline", "svc", "tcsc", "ssc", "vsc")


class Cases:
    """The cases of one study. `findings` tells of those that have been solved."""

    def __init__(self, data: ResultData, n: int, scenario: Scenario, three_phase: bool | None) -> None:
        if scenario is not None and not callable(scenario):
            raise refusal("bad_option", "scenario must be a function that takes a net and changes it, or None.")
        self._data, self._scenario, self._three_phase = data, scenario, three_phase
        self._nets = solution_nets(data, n)
        self.weights = self._nets.weights
        self._unestimated: set[int] = set()
        self._unrated: Counter[int] = Counter()  # by line: in how many cases
        self._assumed_zero_sequence = self._constant_power = False

    def each(self, progress: bool | None, title: str) -> Iterator["Case"]:
        draws = self._data.draws
        for solution in with_bar(self._nets, len(self._nets), progress, title, "net"):
            outside = draws.lines[solution.line.std_type[draws.lines].isna()]
            self._rate_by_resistance(solution, outside)
            case = self._under_scenario(solution)
            yield case
            line = case.net.line
            loaded = line.index[line.index.isin(case.loaded) & ~case.replaced]
            self._unestimated.update(loaded.difference(draws.lines))
            self._unrated.update(
                {*loaded.intersection(outside), *case.loaded.intersection(line.index[~(numbers(line, "max_i_ka") > 0)])}
            )

    def findings(self, *, of_ratings: bool = False) -> list[Finding]:
        found = unestimated(self._unestimated)
        unrated = sorted(line for line, count in self._unrated.items() if 2 * count > len(self.weights))
        if of_ratings and unrated:
            message = (
                f"The ampacity of {listing('line', unrated)} is not known, so the capacity may be far too high. "
                "Add the cable's type to the library, or set max_i_ka in the scenario."
            )
            found.append(Finding("unrated", "warning", message))
        if self._assumed_zero_sequence:
            r, x = self._data.writer.zero_sequence_ratio
            message = (
                f"Some types have no zero-sequence impedance, so r0 = {r:g} r and x0 = {x:g} x are assumed, "
                "and the range does not show that doubt. Add r0_ohm_per_km and x0_ohm_per_km to the types."
            )
            found.append(Finding("assumed_zero_sequence", "warning", message))
        if self._constant_power:
            message = (
                "runpp_3ph takes voltage-dependent loads for constant powers, so voltage drops come out slightly too "
                "large. Pass three_phase=False to have const_z and const_i count."
            )
            found.append(Finding("constant_power", "warning", message))
        return found

    def _rate_by_resistance(self, net: Net, lines: np.ndarray) -> None:
        """A cable outside the library that has no rating gets that of the type nearest in resistance."""
        blank = lines[np.isnan(numbers(net.line.loc[lines], "max_i_ka"))]
        types = pd.DataFrame([net.std_types["line"][name] for name in self._data.type_probabilities])
        apart = np.abs(numbers(net.line.loc[blank], "r_ohm_per_km")[:, None] - numbers(types, "r_ohm_per_km"))
        net.line.loc[blank, "max_i_ka"] = numbers(types, "max_i_ka")[np.nan_to_num(apart, nan=np.inf).argmin(1)]

    def _under_scenario(self, solution: Net) -> "Case":
        # Ratings that are off in the last digits show whether the scenario sets them, even to what they were
        before = pd.Series(numbers(solution.line, "max_i_ka") * (1 + 1e-12), solution.line.index)
        solution.line["max_i_ka"] = before.copy()
        returned = None if self._scenario is None else self._scenario(solution)
        net = returned if isinstance(returned, type(solution)) else solution
        after, index = numbers(net.line, "max_i_ka"), net.line.index
        kept = index.isin(before.index) & np.isclose(after, before.reindex(index), rtol=0, atol=0, equal_nan=True)
        by_phase = self._three_phase
        if by_phase is None:
            by_phase = any(len(in_service(net, name)) for name in ("asymmetric_load", "asymmetric_sgen"))
        if by_phase and len(roots := list(self._data.three_wire_roots)):
            message = (
                f"Studies by phase assume a neutral, and the feeder at {listing('bus', roots)} has none. Study the net "
                "balanced: three_phase=False, and no phase."
            )
            raise refusal("three_wire", message, buses=tuple(roots))
        if by_phase:
            _count_all_consumers(net)
            self._constant_power |= has_voltage_dependent_loads(net)
            self._assumed_zero_sequence |= _complete_zero_sequence(net, self._data.writer.zero_sequence_ratio)
        return Case(net, by_phase, ~kept)


@dataclass(frozen=True)
class Case:
    """A solution net under a scenario, ready for its power flow."""

    net: Net
    by_phase: bool
    replaced: Bools  # (lines,) the scenario has added the line, or set its rating
    loaded: set[int] = field(default_factory=set)  # the lines that have carried power in any solution so far

    def solve(self, copies: Copies | None = None) -> Copies:
        """The net itself, or copies of it with added power. Raises `ImpidError` if there is no solution."""
        solved = copies or Copies.of(self.net, 1)
        try:
            # The default start fails on a line without reactance, and by phase on one to a bus out of service
            if solved.solve(self.by_phase) or solved.solve(self.by_phase, init="flat"):
                self.loaded.update(self.net.line.index[carrying(solved, self.by_phase)])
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


def carrying(solved: Copies, by_phase: bool) -> Bools:
    """(lines,) whether power passes through in any copy. A line that is open at one end only draws its charging."""
    parts = [f"p_{phase}" for phase in PHASES] if by_phase else ["p"]
    mw = [[solved.results("line", f"{part}_{end}_mw", by_phase) for part in parts] for end in ("from", "to")]
    return (np.abs(mw).min(0) > LEAST_MW).any(axis=(0, 1))


def unestimated(lines: set[int]) -> list[Finding]:
    message = (
        f"In this study, power flows through {listing('line', sorted(lines))}, for which there is no estimate. The "
        "input's values are used there, and the range shows no doubt about them. Check that they are no placeholders."
    )
    return [Finding("not_estimated", "warning", message)] if lines else []


def _count_all_consumers(net: Net) -> None:
    """runpp_3ph silently leaves out loads and sgens whose type is not wye or delta."""
    for name in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        net[name]["type"] = [kind if kind == "delta" else "wye" for kind in texts(net[name], "type")]
    if ignored := [name for name in NOT_BY_PHASE if len(in_service(net, name))]:
        message = (
            f"runpp_3ph does not model the {listing('table', ignored)}. Replace those elements by loads and sgens in "
            "the scenario, or study the net balanced: three_phase=False, and no phase."
        )
        raise refusal("bad_net", message)


def _complete_zero_sequence(net: Net, ratio: tuple[float, float]) -> bool:
    """From each line's type, since pandapower does not copy it to the line, or else by `ratio`. Returns if so."""
    net.line = with_zero_sequence(with_values_of_types(net, ZERO_SEQUENCE), ratio)
    assumed = net.line.pop("assumed_zero_sequence")
    # A line without a type is a rare draw from outside the library, unless no line has the data
    return bool(assumed.all() or any(texts(net.line[assumed], "std_type")))

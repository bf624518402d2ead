"""Any study, voltages and loadings, each with its range over the solution nets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..adapters.topology import CONSUMERS
from ..core.arrays import Floats
from ..execution.parts import with_bar
from ..findings import refusal, warn
from ..results.data import ResultData, data_of
from ..studies.flows import PHASES, Copies
from ..tables import Net, in_service, names, numbers, table
from .cases import Case, Cases, Scenario, carrying, unestimated
from .solutions import DEFAULT_NETS, solution_nets, weighted_bounds, weighted_range
from .units import with_unit

if TYPE_CHECKING:
    from ..result import Result


def run_study(
    result: Result, study: Callable[[Net], Any], *, n: int = DEFAULT_NETS, progress: bool | None = None
) -> pd.DataFrame:
    """The weighted range of what `study(net)` returns, over up to `n` solution nets.

    `study` may change its net. It returns a number, a truth value, or a Series, mapping, array or DataFrame of them.
    `progress` says whether to show a bar; by default there is one only on a terminal or in a notebook.

    Returns:
        A row for each value, with its weighted `mean` (of a truth value: its probability), `low` and `high`, which
        bound 90 % of the weight, and `min` and `max`. A value that is NaN in any net is NaN throughout.
    """
    data = data_of(result)
    nets = solution_nets(data, n)
    values, loaded = [], set[int]()
    for net in with_bar(nets, len(nets), progress, "Studying", "net"):
        values.append(_as_series(study(net)))
        loaded.update(_loaded_lines(net))
    warn(unestimated(loaded.intersection(data.lines.index.difference(data.draws.lines))))
    return weighted_range(values, nets.weights)


def voltage_range(
    result: Result,
    *,
    scenario: Scenario = None,
    three_phase: bool | None = None,
    n: int = DEFAULT_NETS,
    progress: bool | None = None,
) -> pd.DataFrame:
    """By bus: its `name`, `vm_pu` with `_low` and `_high`, and the columns of `run_study`, in pu.

    Args:
        scenario: A function that sets the loads of a net in place. By default they stay as in the input net.
        three_phase: Whether to use `runpp_3ph`, which gives a row for each bus and phase. By default it is used
            if the net has asymmetric loads or sgens.
        n: The number of solution nets.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
    """
    data = data_of(result)
    cases, voltages = Cases(data, n, scenario, three_phase), []
    for case in cases.each(progress, "Voltages"):
        buses = case.net.bus.index.rename("bus")
        index = pd.MultiIndex.from_product([buses, list(PHASES)], names=["bus", "phase"]) if case.by_phase else buses
        voltages.append(pd.Series(_under_load(case).voltages(case.by_phase).ravel(), index))
    warn(cases.findings())
    found = with_unit(weighted_range(voltages, cases.weights), "vm_pu")
    return found.assign(name=names(case.net, "bus").reindex(found.index.get_level_values("bus")).to_numpy())


def overload_probability(
    result: Result,
    *,
    scenario: Scenario = None,
    max_loading_percent: float = 100.0,
    three_phase: bool | None = None,
    n: int = DEFAULT_NETS,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The probability that each line carries more than `max_loading_percent` of the ampacity of its type.

    Currents come from the solution nets. They hardly depend on a line's own type, so each is set against all the
    types that the line may have, and a type too rare for any solution net still counts. See `voltage_range`.

    Returns:
        By line: its `name`; `probability`; `unrated`, the probability of a cable whose ampacity is unknown, which
        `probability` does not include; the mean current `i_ka`; and `loading_percent_low` and `_high`, which bound
        90 %. `loading_low` and `loading_high` are the same two.
    """
    data = data_of(result)
    if not isinstance(max_loading_percent, Real) or not max_loading_percent > 0:
        raise refusal("bad_option", f"max_loading_percent must be positive, not {max_loading_percent!r}.")
    cases = Cases(data, n, scenario, three_phase)
    currents, loadings, shares = [], [], []
    for case, weight in zip(cases.each(progress, "Loadings"), cases.weights, strict=True):
        i_ka = _currents(_under_load(case), case.by_phase)
        probability, ampacity_ka = _ampacities(data, case)
        currents.append(weight * i_ka)
        loadings.append(100 * i_ka[:, None] / ampacity_ka)
        shares.append(weight * probability)
    warn(cases.findings())
    loading, share = np.hstack(loadings), np.hstack(shares)
    rated = np.where(np.isnan(loading), 0, share)
    columns = {
        "probability": np.where(rated.any(1), (rated * (loading > max_loading_percent)).sum(1), np.nan),
        "unrated": (1 - rated.sum(1)).round(9).clip(0),
        "i_ka": np.sum(currents, axis=0),
    }
    low, high = weighted_bounds(loading, rated)
    columns |= {"loading_low": low, "loading_high": high, "loading_percent_low": low, "loading_percent_high": high}
    return pd.DataFrame(columns, case.net.line.index.rename("line")).assign(name=names(case.net, "line"))


def _loaded_lines(net: Net) -> Iterator[int]:
    """Those that carry power in the last power flows of a user's study, if it left their results in the net."""
    for by_phase, name in ((False, "res_line"), (True, "res_line_3ph")):
        if len(solved := table(net, name)) and solved.index.equals(net.line.index):
            yield from net.line.index[carrying(Copies(net, 1, net.bus.index), by_phase)]


def _under_load(case: Case) -> Copies:
    powers = (in_service(case.net, name).filter(regex="_m(w|var)$") for name in CONSUMERS)
    if not any((np.abs(power.to_numpy(float, na_value=0)) > 0).any() for power in powers):
        raise refusal("no_load", "No load or generator of the net has any power. Set them in a scenario.")
    return case.solve()


def _currents(solved: Copies, by_phase: bool) -> Floats:
    """(lines,) in kA, of the most loaded phase; 0 in a line that is not supplied."""
    columns = [f"i_{phase}_ka" for phase in "abc"] if by_phase else ["i_ka"]
    return np.nan_to_num(np.max([solved.results("line", column, by_phase)[0] for column in columns], axis=0))


def _ampacities(data: ResultData, case: Case) -> tuple[Floats, Floats]:
    """(lines, types + 1) probability and ampacity in kA.

    The last place is for a line that keeps its own rating: it has no estimate, or the scenario has replaced it.
    """
    net = case.net
    probability = data.type_probabilities.reindex(net.line.index)
    of_types = numbers(pd.DataFrame([net.std_types["line"][name] for name in probability]), "max_i_ka")
    own = numbers(net.line, "max_i_ka")
    kept = case.replaced | probability.isna().all(axis=1).to_numpy()
    ampacity = np.column_stack([np.tile(of_types, (len(own), 1)), own])
    ampacity *= (numbers(net.line, "df", 1) * numbers(net.line, "parallel", 1))[:, None]
    return np.column_stack([np.where(kept[:, None], 0, probability), kept]), np.where(ampacity > 0, ampacity, np.nan)


def _as_series(value: Any) -> pd.Series:
    if isinstance(value, pd.DataFrame):
        value = value.stack(list(range(value.columns.nlevels)), future_stack=True)
    elif not isinstance(value, pd.Series | Mapping | list | tuple | np.ndarray):
        value = {"value": value}
    with suppress(TypeError, ValueError):
        series = pd.Series(value)
        if not any(item is None for item in series):
            return series.astype(float)
    message = "study must return numbers: one, or a Series, mapping, array or DataFrame. Check its return statement."
    raise refusal("bad_option", message)

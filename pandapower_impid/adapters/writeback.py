"""From identified types and impedances back to pandapower nets."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.arrays import NO_TYPE, Bools, Floats, Ints
from ..core.network.feeder import IN_THE_DROP
from ..findings import ImpidWarning, listing
from ..tables import Net, in_service, numbers, table, texts
from .assumptions import ALPHA_PER_K, alpha, heating
from .library import IMPEDANCE_COLUMNS, near_identical, with_values_of_types, with_zero_sequence

# What a line gets in place of another cable's values, if nothing tells those of its own type
UNSTATED = {
    **dict.fromkeys(("c_nf_per_km", "g_us_per_km", "g0_us_per_km"), 0.0),
    **dict.fromkeys(("max_i_ka", "q_mm2", "type", "voltage_rating"), np.nan),
    "alpha": ALPHA_PER_K,
}
ZERO_SEQUENCE = {"r0_ohm_per_km": "r_ohm_per_km", "x0_ohm_per_km": "x_ohm_per_km", "c0_nf_per_km": "c_nf_per_km"}
FOR_FAULTS = (*ZERO_SEQUENCE, "endtemp_degree")  # `add_zero_impedance_parameters` finds them only by a type's name
NOT_OF_TYPE = ("name", "std_type", "length_km", "parallel", "from_bus", "to_bus", "in_service", "geo")
NEEDED_COLUMNS: dict[str, float] = {
    **dict.fromkeys(("r_ohm_per_km", "x_ohm_per_km", "max_i_ka"), np.nan),
    "c_nf_per_km": 0.0,
    "g_us_per_km": 0.0,
    "df": 1.0,
    "parallel": 1,
    "in_service": True,
}
PLACEHOLDER_KM = 0.001
SHORTEST_KM = 1e-5
SAME_AS_TYPE = 1e-3  # a fitted impedance this close to a type's keeps the type's name


def snapshot(net: Net, three_wire_buses: Sequence[int] = ()) -> Net:
    """A copy for a result to keep, with what a power flow needs but an estimate does not."""
    net = copy.deepcopy(net)
    for name in ("load", "sgen", "asymmetric_load", "asymmetric_sgen") if three_wire_buses else ():
        if len(elements := table(net, name)):
            kinds = pd.Series(texts(elements, "type"), elements.index, object)
            in_star = elements.bus.isin(three_wire_buses) & kinds.isin(("wye", ""))  # a type such as PV stays
            elements["type"] = kinds.where(kinds != "", None).mask(in_star, "delta")
    for column, default in NEEDED_COLUMNS.items():
        if column not in net.line:
            net.line[column] = default
        elif net.line[column].hasnans or pd.api.types.is_extension_array_dtype(net.line[column]):
            net.line[column] = numbers(net.line, column, float(default)).astype(type(default))
    return net


@dataclass(frozen=True)
class Writer:
    """Makes copies of a net in which some lines have other types. Impedances come in at operating temperature.

    A zero sequence that is NaN was not estimated, and follows from the type.
    """

    net: Net
    type_names: tuple[str, ...]  # what the numbers in arrays of types stand for
    phased: bool
    zero_sequence_ratio: tuple[float, float]
    temperature_c: pd.Series | None  # by line

    def with_types(self, lines: Ints, types: Ints, ohm: Floats, stretch: Floats | float = 1.0) -> Net:
        """Each line gets its type and `stretch` times its length; one without a type gets its `ohm` instead.

        A line of unknown length gets the one at which its type gives the voltage drop of its `ohm`.
        """
        net = self._copy()
        typed = types != NO_TYPE
        self._set_types(net, lines[typed], types[typed])
        self._set_fitted_ratios(net, lines[typed], types[typed], ohm[typed])
        length = numbers(net.line.loc[lines], "length_km")
        implied = self._implied_km(net, lines, types, ohm)
        _set(net, lines, "length_km", np.where(np.isnan(length), implied, length * stretch))
        self._set_impedances(net, lines[~typed], ohm[~typed])
        _set(net, lines[~typed], "std_type", None)
        self._fill_blanks(net)
        _fill_lengths(net)
        return net

    def with_impedances(self, lines: Ints, types: Ints, ohm: Floats) -> Net:
        """Each line gets its `ohm` and the other values of its type, but the type's name only if the two agree."""
        net = self.with_types(lines, types, ohm)
        differs = ~(np.isclose(ohm, self.type_ohm(lines, types), rtol=SAME_AS_TYPE, atol=0) | np.isnan(ohm)).all(1)
        self._set_impedances(net, lines[differs], ohm[differs])
        _set(net, lines[differs], "std_type", None)
        return net

    def type_ohm(self, lines: Ints, types: Ints) -> Floats:
        """(..., lines, D) the impedance that the types give at the recorded lengths; NaN without a type."""
        per_km = self._types[list(self._columns)].to_numpy(float)[types]
        return np.where((types == NO_TYPE)[..., None], np.nan, per_km * self._scale(self.net, lines))

    def near_identical(self) -> Bools:
        """(types, types)"""
        return near_identical(self._types[list(self._columns)].to_numpy(float))

    @property
    def _columns(self) -> tuple[str, ...]:
        return IMPEDANCE_COLUMNS[: 4 if self.phased else 2]

    @cached_property
    def _recorded(self) -> pd.DataFrame:
        return with_values_of_types(self.net, FOR_FAULTS)

    @cached_property
    def _heating(self) -> pd.Series:
        return heating(self.net, self.temperature_c)

    @cached_property
    def _stated(self) -> pd.DataFrame:
        return pd.DataFrame([self.net.std_types["line"][name] for name in self.type_names])

    @cached_property
    def _types(self) -> pd.DataFrame:
        """As the fit took them."""
        return with_zero_sequence(self._stated, self.zero_sequence_ratio) if self.phased else self._stated

    def _scale(self, net: Net, lines: Ints) -> Floats:
        return numbers(net.line.loc[lines], "length_km")[:, None] * self._scale_per_km(lines)

    def _scale_per_km(self, lines: Ints) -> Floats:
        scale = np.outer(1 / numbers(self.net.line.loc[lines], "parallel", 1), np.ones(len(self._columns)))
        scale[:, ::2] *= self._heating.loc[lines].to_numpy()[:, None]
        return scale

    def _implied_km(self, net: Net, lines: Ints, types: Ints, ohm: Floats) -> Floats:
        """The lengths that go with the types that `net` has been given; without a type, with the median one."""
        per_km = net.line.loc[lines, list(self._columns)].to_numpy(float, copy=True)
        per_km[types == NO_TYPE] = self._types[list(self._columns)].median()
        drop = IN_THE_DROP[: len(self._columns)] * ~np.isnan(ohm)
        return np.maximum(np.nansum(ohm * drop, 1) / (per_km * self._scale_per_km(lines) * drop).sum(1), SHORTEST_KM)

    def _copy(self) -> Net:
        """The net without its results, ready for the power flow that the readings call for."""
        net = copy.deepcopy(self.net)
        for name, frame in net.items():
            if name.startswith("res_") and isinstance(frame, pd.DataFrame):
                net[name] = frame.iloc[:0]
        net.converged = net.OPF_converged = False
        net.line = self._recorded.copy()
        if self.phased:
            net.line = with_zero_sequence(net.line, self.zero_sequence_ratio).drop(columns="assumed_zero_sequence")
        if self.temperature_c is not None:
            net.line["temperature_degree_celsius"] = self.temperature_c
            net.line["alpha"] = alpha(self.net)
            net.user_pf_options = {**net.get("user_pf_options", {}), "consider_line_temperature": True}
        return net

    def _set_types(self, net: Net, lines: Ints, types: Ints) -> None:
        """Each value comes from the first source that has one. No built-in type states r0, x0, c0 or endtemp_degree,
        which `runpp_3ph` and `calc_sc` need, so users put them on their lines.
        """
        names, line = np.array(self.type_names, object)[types], self._recorded
        records = pd.Series(texts(line, "std_type"), line.index)
        stated = self._stated.assign(**self._types[list(self._columns)]).iloc[types].set_axis(lines)
        _set(net, lines, "std_type", names)
        of_type = net.line.columns.intersection([*UNSTATED, *FOR_FAULTS, *stated.columns])
        for column in sorted(of_type.difference(NOT_OF_TYPE), key=lambda column: column in ZERO_SEQUENCE):
            values = stated.get(column, pd.Series(np.nan, lines)).to_numpy(object, copy=True)
            if pd.isna(values).any():
                old = line.get(column, pd.Series(np.nan, line.index))
                if_confirmed = old.loc[lines].where(records.loc[lines] == names)
                of_like_lines = pd.Series(numbers(line, column), line.index).groupby(records).median().reindex(names)
                last = UNSTATED.get(column, old.loc[lines])
                if column in ZERO_SEQUENCE:
                    last = self._in_proportion(line, net, lines, column)
                for source in (if_confirmed, of_like_lines, last):
                    values = np.where(pd.isna(values), np.asarray(source, object), values)
            _set(net, lines, column, values)
        self._finish_heating(net, lines)

    def _in_proportion(self, before: pd.DataFrame, net: Net, lines: Ints, column: str) -> Floats:
        """A zero-sequence column at the ratio to the positive sequence that it had `before`, else the assumed one."""
        positive = ZERO_SEQUENCE[column]
        old, old_positive = (numbers(before.loc[lines], name) for name in (column, positive))
        assumed = dict(zip(ZERO_SEQUENCE, (*self.zero_sequence_ratio, 1.0), strict=True))[column]
        # A value that the input lacks stays empty, so that a study by phase says what it assumes
        fallback = np.where(np.isnan(old) & (not self.phased), np.nan, assumed)
        ratio = np.divide(old, old_positive, out=fallback, where=(old >= 0) & (old_positive > 0))
        return ratio * numbers(net.line.loc[lines], positive)

    def _set_fitted_ratios(self, net: Net, lines: Ints, types: Ints, ohm: Floats) -> None:
        """Where a type states no zero sequence, readings by phase tell more than the assumed ratio."""
        if not self.phased:
            return
        assumed = self._types.assumed_zero_sequence.to_numpy(bool)[types] & ~np.isnan(ohm[:, 2])
        factors = ohm[assumed, 2:] / ohm[assumed, :2] / self.zero_sequence_ratio
        for column, factor in zip(IMPEDANCE_COLUMNS[2:], factors.T, strict=True):
            _set(net, lines[assumed], column, numbers(net.line.loc[lines[assumed]], column) * factor)

    def _set_impedances(self, net: Net, lines: Ints, ohm: Floats) -> None:
        before = net.line.loc[lines]
        fitted = dict(zip(self._columns, (ohm / self._scale(net, lines)).T, strict=True))
        for column in IMPEDANCE_COLUMNS[:2]:
            _set(net, lines, column, fitted[column])
        for column in net.line.columns.intersection(IMPEDANCE_COLUMNS[2:]):
            values = fitted.get(column, np.nan)
            _set(
                net, lines, column, np.where(np.isnan(values), self._in_proportion(before, net, lines, column), values)
            )
        self._finish_heating(net, lines)

    def _fill_blanks(self, net: Net) -> None:
        """A power flow needs an impedance on every line, also on one that has neither an estimate nor a record."""
        values = net.line[list(self._columns)].astype(float)
        if len(blank := values.index[values.isna().any(axis=1)]):
            net.line[list(self._columns)] = values.fillna(values.median())
            message = (
                f"[placeholder] Neither the input nor the readings give an impedance for {listing('line', blank)}. "
                "The written net has the median of the other lines there, so that it can be solved."
            )
            warnings.warn(message, ImpidWarning, stacklevel=5)

    def _finish_heating(self, net: Net, lines: Ints) -> None:
        """pandapower heats r by `alpha`, which must be the one that the fit used, but it leaves r0 as it is."""
        if self.temperature_c is not None:
            _set(net, lines, "alpha", alpha(self.net).loc[lines])
            if self.phased and len(lines):
                _set(net, lines, "r0_ohm_per_km", net.line.r0_ohm_per_km.loc[lines] * self._heating.loc[lines])


def _fill_lengths(net: Net) -> None:
    """One line without a length would stop the power flow of all feeders."""
    lines = in_service(net, "line")
    if len(blank := lines.index[~(numbers(lines, "length_km") > 0)]):
        _set(net, blank, "length_km", PLACEHOLDER_KM)
        message = (
            f"[placeholder] The input gives no length for {listing('line', blank)}. The written net has "
            f"{PLACEHOLDER_KM} km there, so that it can be solved."
        )
        warnings.warn(message, ImpidWarning, stacklevel=5)


def _set(net: Net, lines: Ints, column: str, values: object) -> None:
    """Set some rows of a line column, which may be missing or of too narrow a type."""
    if not len(lines):
        return
    old = net.line[column] if column in net.line else pd.Series(None, net.line.index, object)
    new = old.astype(object)
    new.loc[lines] = values
    if isinstance(old.dtype, pd.StringDtype):
        net.line[column] = new.astype(old.dtype)
    elif pd.api.types.infer_dtype(new) in ("floating", "integer", "mixed-integer-float") and column != "std_type":
        net.line[column] = pd.to_numeric(new).astype(float)
    else:
        net.line[column] = new.where(new.notna(), None)

"""From `net.std_types` to the candidate types of each line."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats, Ints
from ..core.network.feeder import Library
from ..findings import Finding, ImpidError, listing, refusal
from ..tables import Net, numbers, rated_kv, texts

LibraryOption = Iterable[str] | Mapping[int, str | Iterable[str]] | None

NEAR_IDENTICAL = 0.02  # the paper's epsilon: types closer than this are one family
LEVELS_KV = {"LV": 1.0, "MV": 60.0, "HV": np.inf}  # the highest rated voltage of each level
KINDS = ("cs", "ol")  # cable and overhead line, as pandapower marks them
RATED_KV_IN_NAME = re.compile(r"(\d+(?:[.,]\d+)?)\s*kV|\s(0\.4|\d+\.0)$", re.IGNORECASE)
IMPEDANCE_COLUMNS = ("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km")


@dataclass(frozen=True)
class Catalogue:
    """The types of a whole net."""

    types: pd.DataFrame  # by name: the fields of the types, and `assumed_zero_sequence`
    candidates: dict[int, tuple[str, ...]]  # by line
    pinned: frozenset[int]
    zero_sequence_std: float
    f_hz: float
    findings: tuple[Finding, ...] = ()

    def only(self, lines: Collection[int]) -> "Catalogue":
        """It keeps all types."""
        candidates = {line: self.candidates[line] for line in lines}
        return replace(self, candidates=candidates, pinned=self.pinned.intersection(lines), findings=())

    def library(self, names: Iterable[str], phased: bool) -> Library:
        """The named types, as arrays."""
        types = self.types[self.types.index.isin(set(names))]
        ohm = types[list(IMPEDANCE_COLUMNS[: 4 if phased else 2])].to_numpy(float)
        spread = np.zeros_like(ohm)
        spread[types.assumed_zero_sequence.to_numpy(), 2:] = self.zero_sequence_std
        return Library(tuple(types.index), ohm, spread, shunts(types, self.f_hz, phased), _families(ohm))


def make_catalogue(
    net: Net, library: LibraryOption, zero_sequence_ratio: tuple[float, float], zero_sequence_std: float
) -> Catalogue:
    """Raises `ImpidError` if `library` names an unknown line, or a type that is unknown or unusable."""
    known = net.std_types.get("line", {})
    chosen, pinned = _choices(net, library)
    _check_names({name for names in set(chosen.values()) for name in names}, known)
    kinds = pd.Series(texts(net.line, "type"), net.line.index)
    doubted = _doubted_kinds(net, known) & ~kinds.index.isin(list(chosen))
    candidates = (
        chosen if len(chosen) == len(net.line) else _fitting_types(net, known, kinds.mask(doubted, "")) | chosen
    )
    used = {name for names in set(candidates.values()) for name in names}
    types = pd.DataFrame.from_dict({name: known[name] for name in known if name in used}, orient="index")
    types = with_zero_sequence(types, zero_sequence_ratio)
    findings = (_either_kind(kinds.index[doubted]),) if doubted.any() else ()
    return Catalogue(types, candidates, pinned, zero_sequence_std, float(net.get("f_hz", 50.0)), findings)


def with_zero_sequence(frame: pd.DataFrame, ratio: tuple[float, float]) -> pd.DataFrame:
    """A copy of a table of lines or types in which missing zero-sequence values follow from the positive sequence."""
    r, x, r0, x0 = (numbers(frame, column) for column in IMPEDANCE_COLUMNS)
    assumed = ~((r0 > 0) & (x0 >= 0))
    c0 = numbers(frame, "c0_nf_per_km")
    return frame.assign(
        r_ohm_per_km=r,
        x_ohm_per_km=x,
        r0_ohm_per_km=np.where(assumed, ratio[0] * r, r0),
        x0_ohm_per_km=np.where(assumed, ratio[1] * x, x0),
        c0_nf_per_km=np.where(np.isnan(c0), numbers(frame, "c_nf_per_km", 0), c0),
        assumed_zero_sequence=assumed,
    )


def with_values_of_types(net: Net, columns: Iterable[str]) -> pd.DataFrame:
    """A copy of `net.line` whose gaps in some columns are filled from the recorded types, where those state them."""
    known, line = net.std_types.get("line", {}), net.line.copy()
    types = pd.DataFrame.from_dict(known, orient="index").reindex(texts(line, "std_type"))
    for column in columns:
        own, stated = numbers(line, column), numbers(types, column)
        if (gaps := np.isnan(own) & ~np.isnan(stated)).any():
            line[column] = np.where(gaps, stated, own)
    return line


def shunts(frame: pd.DataFrame, f_hz: float, phased: bool) -> np.ndarray:
    """(rows, S) shunt admittance of lines or types, in siemens per km."""
    return np.column_stack(
        [
            1e-6 * numbers(frame, f"g{s}_us_per_km", 0) + 2e-9j * np.pi * f_hz * numbers(frame, f"c{s}_nf_per_km", 0)
            for s in (("", "0") if phased else ("",))
        ]
    )


def _choices(net: Net, library: LibraryOption) -> tuple[dict[int, tuple[str, ...]], frozenset[int]]:
    """The user's own choice of types by line, and the lines it pins."""

    def names(given: str | Iterable[str]) -> tuple[str, ...]:
        return (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(dict.fromkeys(given))

    if library is None:
        return {}, frozenset()
    if isinstance(library, pd.DataFrame):  # as from pandapower.available_std_types
        library = library.index
    if isinstance(library, pd.Series) and library.index.isin(net.line.index).all():
        message = (
            "library is a Series, which may list the types for all lines or one for each. Pass library.tolist() for "
            "the first, or library.to_dict() to pin each line."
        )
        raise refusal("bad_option", message)
    if not isinstance(library, Mapping):
        return dict.fromkeys(net.line.index, names(library)), frozenset()
    if unknown := [line for line in library if line not in net.line.index]:
        message = (
            f"library has an entry for {listing('line', map(repr, unknown))}, not in net.line. Key it by line index."
        )
        raise ImpidError(Finding("unknown_line", "error", message))
    chosen = {int(line): names(given) for line, given in library.items()}
    return chosen, frozenset(line for line, given in chosen.items() if len(given) == 1)


def _check_names(names: set[str], known: Mapping[str, Any]) -> None:
    findings = []
    for name in sorted(names, key=str):
        if name not in known:
            close = difflib.get_close_matches(str(name), list(map(str, known)), 1)
            remedy = f"Did you mean {close[0]!r}?" if close else "Add it with pandapower.create_std_type."
            findings.append(Finding("unknown_type", "error", f"Type {name!r} is not in net.std_types. {remedy}"))
        elif not _usable(known[name]):
            message = f"Type {name!r} needs positive r_ohm_per_km and x_ohm_per_km. Correct it or leave it out."
            findings.append(Finding("unknown_type", "error", message))
    if findings:
        raise ImpidError(*findings)


def _usable(fields: Mapping[str, Any]) -> bool:
    try:
        return all(0 < float(fields[column]) < np.inf for column in IMPEDANCE_COLUMNS[:2])
    except (KeyError, TypeError, ValueError):
        return False


def _doubted_kinds(net: Net, known: Mapping[str, Any]) -> Bools:
    """(lines,) where `net.line.type` may be a converter's default: `from_ppc` marks every line as overhead."""
    marked = np.array(texts(net.line, "type"))
    codes, names = pd.factorize(np.array(texts(net.line, "std_type"), object))
    recorded = np.array([str(known.get(name, {}).get("type")) for name in names])[codes]
    backed = np.isin(recorded, KINDS)
    all_overhead = (marked[~backed] == "ol").all()
    return np.isin(marked, KINDS) & np.where(backed, marked != recorded, all_overhead)


def _either_kind(lines: pd.Index) -> Finding:
    message = (
        f"Both cables and overhead lines are candidates for {listing('line', lines)}. No recorded type bears out the "
        "kind in net.line.type there, and converters such as from_ppc mark every line as overhead. If the kind is "
        "right, name the types in library."
    )
    return Finding("either_kind", "info", message, lines=tuple(lines))


def _fitting_types(net: Net, known: Mapping[str, Any], kinds: Iterable[str]) -> dict[int, tuple[str, ...]]:
    """By line, its recorded type and those that fit its voltage level and its kind, cable or overhead."""
    usable = {name: fields for name, fields in known.items() if _usable(fields)}
    line_kv = rated_kv(net).reindex(net.line.from_bus).tolist()
    records = texts(net.line, "std_type")
    levels_in_use: dict[str, set[str]] = {}
    for name, kv in set(zip(records, line_kv, strict=True)):
        levels_in_use.setdefault(name, set()).add(_level(kv))

    def suits_voltage(name: str, kv: float) -> bool:
        if _level(kv) in levels_in_use.get(name, ()):
            return True
        if (rated := _rated_kv(name)) is not None:
            return _level(rated) == _level(kv) and (_level(kv) == "LV" or rated >= 0.85 * kv)
        rating = usable[name].get("voltage_rating")
        if isinstance(rating, str) and rating in LEVELS_KV:
            return rating == _level(kv)
        return name not in levels_in_use and _level_by_make(name, usable[name]) in (None, _level(kv))

    @cache
    def fitting(kv: float, kind: str, record: str) -> tuple[str, ...]:
        other_kind = {"cs": "ol", "ol": "cs"}.get(kind, "none")
        return tuple(
            name
            for name, fields in usable.items()
            if name == record or (str(fields.get("type")) != other_kind and suits_voltage(name, kv))
        )

    return dict(zip(net.line.index, map(fitting, line_kv, kinds, records), strict=True))


def _level(kv: float) -> str:
    return next((level for level, highest in LEVELS_KV.items() if kv <= highest), "")


def _rated_kv(name: str) -> float | None:
    """The rated voltage in names like `NA2XS2Y 1x95 RM/25 12/20 kV` or `48-AL1/8-ST1A 0.4`."""
    found = RATED_KV_IN_NAME.search(str(name))
    return float((found[1] or found[2]).replace(",", ".")) if found else None


def _level_by_make(name: str, fields: Mapping[str, Any]) -> str | None:
    """The level that a German designation implies: N(A)YY and its kin are 0.6/1 kV, and screened XLPE is above."""
    if re.match(r"N(A|FA)?(YY|YCWY|2XY|2X\b)", str(name)):
        return "LV"
    return "MV" if re.match(r"NA?2XS", str(name)) and fields.get("type") != "ol" else None


def near_identical(ohm: Floats) -> Bools:
    """(K, K) whether two of the (K, D) types are too close for the paper's library condition."""
    size = np.linalg.norm(ohm, axis=1)
    return np.linalg.norm(ohm[:, None] - ohm, axis=2) < NEAR_IDENTICAL * np.maximum(size[:, None], size)


def _families(ohm: Floats) -> Ints:
    """For each type, the first type that is near-identical to it and heads a family."""
    close = near_identical(ohm)
    family = np.arange(len(ohm))
    for k in range(len(ohm)):
        family[k] = next((head for head in range(k) if family[head] == head and close[k, head]), k)
    return family

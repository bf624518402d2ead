"""From the outcomes of the feeders to the tables of a result."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats, Ints
from ..core.estimate import IDENTIFIED, POOR_FIT, PRIOR_ONLY, WRONG_LENGTH, Estimate
from ..core.network.feeder import IN_THE_DROP, NO_TYPE, PAIR_NAMES, Library, Lines
from ..core.solve import Outcome
from ..core.trust import NO_ESTIMATE, UNRELIABLE
from ..findings import Finding, Severity, listing
from .feeders import Placement
from .places import line_places
from .records import resistance_records
from .study import Part, Study
from .tables import texts

WITHHELD = (POOR_FIT, WRONG_LENGTH)  # reasons for which nothing is said of a type or a record
HIDDEN_PART = ("constant power factor", "extreme power factor", "single phase")  # reasons that hide a part of z
OHM_COLUMNS = ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm")
LINE_COLUMNS = (
    *("std_type", "probability", "r_ohm", "x_ohm", "r_ohm_low", "r_ohm_high", "x_ohm_low", "x_ohm_high"),
    *("status", "reason", "recorded_std_type", "record_probability"),
)


@dataclass(frozen=True)
class Draws:
    """Joint samples of the E lines that have an estimate. Types count along `Result.type_probabilities.columns`."""

    lines: Ints  # (E,) index in net.line
    types: Ints  # (samples, E) int16, NO_TYPE outside the library
    ohm: Floats  # (samples, E, D); the zero sequence is NaN for a line of three wires among others of four
    best_types: Ints  # (E,)
    length_std: Floats  # (E,)
    connection_ohm: Floats  # (E,) as fitted at the far end of each line; `ohm` includes it, and `Result.lines` does not

    def fitted(self, lines: pd.DataFrame) -> Floats:
        """(E, D) the impedances in `Result.lines` with the connections, as the customers see them."""
        ohm = lines.loc[self.lines, list(OHM_COLUMNS[: self.ohm.shape[2]])].to_numpy(float, copy=True)
        ohm[:, ::2] += self.connection_ohm[:, None]
        return ohm


@dataclass(eq=False, repr=False)
class Tables:
    lines: pd.DataFrame
    type_probabilities: pd.DataFrame
    feeders: pd.DataFrame
    meters: pd.DataFrame
    draws: Draws
    findings: tuple[Finding, ...]

    @property
    def three_wire_roots(self) -> set[int]:
        return set(self.meters.root_bus[self.meters.phase.isin(PAIR_NAMES)].tolist())


class Assembly:
    """Collects the parts of a study as they are solved, in any order, and keeps none of their readings."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._names = study.catalogue.types.index
        self._parts: dict[int, Part] = {}
        self._solved: dict[int, _Solved] = {}
        self._phase_names: dict[int, tuple[str, ...]] = {}

    def add(self, part: Part, outcome: Outcome | None) -> None:
        self._parts[part.root_bus] = part
        if outcome is None:
            return
        findings = [_with_timestamps(finding, part.timezone) for finding in outcome.findings]
        if outcome.estimate is None:
            part.skip(findings)
            return
        assert part.model is not None and part.placement is not None
        feeder = part.model.feeder
        solved = _Solved(part.placement, outcome, outcome.estimate, feeder.library, feeder.lines, self._names)
        self._solved[part.root_bus], self._phase_names[part.root_bus] = solved, feeder.phase_names
        part.findings += findings
        unmetered = any(finding.code == "unmetered_load" for finding in part.findings)
        part.findings += _line_findings(solved.lines, unmetered)
        part.model = None

    @property
    def any_solved(self) -> bool:
        return bool(self._solved)

    @property
    def findings(self) -> tuple[Finding, ...]:
        found = [*self._study.findings, *(f for _, part in sorted(self._parts.items()) for f in part.findings)]
        return tuple(sorted(dict.fromkeys(found), key=lambda f: ("error", "warning", "info").index(f.severity)))

    def tables(self) -> Tables:
        net = self._study.net
        solved = dict(sorted(self._solved.items()))
        probabilities = pd.concat([s.probabilities() for s in solved.values()]).reindex(net.line.index)
        draws = self._draws(list(solved.values()))
        lines = self._lines(pd.concat([s.lines for s in solved.values()]), probabilities, draws)
        meters = pd.concat([pd.DataFrame(s.outcome.meters).assign(root_bus=root) for root, s in solved.items()])
        for column in ("phase", "recorded_phase"):
            names = [self._phase_names[root][at] for root, at in zip(meters.root_bus, meters[column], strict=True)]
            meters[column] = np.array(names, object)
        return Tables(
            lines,
            probabilities,
            self._feeders(lines.status),
            meters.astype({"meter": object}).reset_index(drop=True),
            draws,
            self.findings,
        )

    def _lines(self, estimated: pd.DataFrame, probabilities: pd.DataFrame, draws: Draws) -> pd.DataFrame:
        net = self._study.net
        left_out = self._study.outside_trees()
        for part in self._parts.values():
            left_out |= part.left_out
        left_out |= zip(estimated.index, zip(estimated.status, estimated.reason, strict=True), strict=True)
        lines = estimated.reindex(net.line.index)
        lines["status"], lines["reason"] = np.array([left_out[line] for line in lines.index], object).T
        lines["std_type"] = lines.std_type.astype(object).where(lines.std_type.notna(), None)

        records = texts(net.line, "std_type")
        lines["recorded_std_type"] = pd.Series([name or None for name in records], lines.index, object)
        candidates = self._study.catalogue.candidates
        tested = [name in candidates[line] for line, name in zip(lines.index, records, strict=True)]
        of_record = probabilities.to_numpy()[np.arange(len(lines)), self._names.get_indexer(records)]
        lines["record_probability"] = np.where(tested, of_record, np.nan)
        lines = lines[[*LINE_COLUMNS, *lines.columns.intersection(OHM_COLUMNS[2:])]]
        lines = pd.concat([lines, line_places(net, self._study.trees)], axis=1)
        data, catalogue = self._study.line_data, self._study.catalogue
        untyped = resistance_records(lines.loc[draws.lines], draws.ohm[..., 0] - draws.connection_ohm, data, catalogue)
        probability = lines.record_probability.fillna(untyped)
        return lines.assign(record_probability=probability.mask(lines.reason.isin(WITHHELD)))

    def _feeders(self, status: pd.Series) -> pd.DataFrame:
        rows = {}
        for root, part in sorted(self._parts.items()):
            own = status.loc[list(part.left_out)]
            figures = (
                self._solved[root].estimate.figures
                if root in self._solved
                else {"verdict": UNRELIABLE, "reason": NO_ESTIMATE}
            )
            rows[root] = {"lines": len(own), "identified": int((own == "identified").sum()), **figures}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("root_bus")

    def _draws(self, solved: list["_Solved"]) -> Draws:
        def joined(arrays: list[np.ndarray], axis: int) -> np.ndarray:
            return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)

        lines = joined([s.placement.line for s in solved], 0)
        data, ohm = self._study.line_data, [s.of_rows(s.estimate.ohm) for s in solved]
        if len({own.shape[2] for own in ohm}) > 1:
            ohm = [np.pad(own, [(0, 0), (0, 0), (0, 4 - own.shape[2])], constant_values=np.nan) for own in ohm]
        return Draws(
            lines=lines,
            types=joined([s.renumbered(s.estimate.types) for s in solved], 1),
            ohm=joined(ohm, 1),
            best_types=joined([s.renumbered(s.estimate.best_types) for s in solved], 0),
            length_std=data.length_std[data.rows(lines.tolist())],
            connection_ohm=joined([s.connection_ohm for s in solved], 0),
        )


@dataclass(frozen=True)
class _Solved:
    """A feeder's estimate, told in the rows of `net.line` and the types of the whole net."""

    placement: Placement
    outcome: Outcome
    estimate: Estimate
    library: Library
    given: Lines
    names: pd.Index  # the types of the whole net

    @cached_property
    def type_numbers(self) -> Ints:
        """(K,) of the feeder's types among those of the net."""
        return self.names.get_indexer(self.library.names)

    def of_rows(self, ohm: Floats) -> Floats:
        """(..., rows, D) from (..., L, D)."""
        if len(self.placement.position) == ohm.shape[-2]:
            return ohm
        return ohm[..., self.placement.position, :] * self.placement.scale[:, None]

    @property
    def connection_ohm(self) -> Floats:
        return self.of_rows((self.estimate.connection_ohm + np.zeros(len(self.given.km)))[:, None])[:, 0]

    def renumbered(self, types: Ints) -> Ints:
        if len(self.placement.position) != types.shape[-1]:
            types = types.take(self.placement.position, -1)
        types = types.astype(np.int16, copy=False)
        same = np.array_equal(self.type_numbers, np.arange(len(self.type_numbers)))
        return types if same else np.r_[self.type_numbers, NO_TYPE].astype(np.int16)[types]

    def probabilities(self) -> pd.DataFrame:
        table = np.zeros((len(self.placement.line), len(self.names)))
        table[:, self.type_numbers] = self.estimate.probability[self.placement.position]
        return pd.DataFrame(table, self.placement.line, self.names)

    @cached_property
    def lines(self) -> pd.DataFrame:
        at, estimate, family = self.placement.position, self.estimate, self.library.family
        probability = estimate.probability[at]
        likeliest, seen = probability.argmax(1), self.outcome.seen[at]
        foreign = seen & (probability.sum(1) < 0.5)
        parallel = np.bincount(at)[at] > 1
        withheld = np.isin(self.outcome.reason[at], WITHHELD)
        untested = withheld | (self.outcome.reason[at] == PRIOR_ONLY)
        sure = (probability.max(1) >= IDENTIFIED) & ~parallel & ~untested
        twins = (probability * (family == family[likeliest, None])).sum(1) >= IDENTIFIED
        why = self.outcome.reason[at]
        why = np.where(np.isin(why, HIDDEN_PART) & _differ_visibly(probability, self.library), "", why)
        why = np.where(self.given.unknown_length[at] & seen & (why != POOR_FIT), "unknown length", why)
        status = np.select(
            [~seen, foreign & ~withheld, sure], ["unobserved", "not_in_library", "identified"], "ambiguous"
        )
        reason = np.select(
            [~seen | withheld, foreign, sure, parallel, twins & ~untested, why != ""],
            [why, "no type fits", "", "parallel rows", "near-identical types", why],
            "noise",
        )
        columns = {
            "std_type": np.where(foreign, None, self.names.to_numpy()[self.type_numbers[likeliest]]),
            "probability": np.where(foreign, np.nan, probability.max(1)),
            "status": status.astype(object),
            "reason": reason.astype(object),
            **dict(zip(OHM_COLUMNS, self.of_rows(estimate.mean_ohm).T, strict=False)),
        }
        for end, ohm in (("low", estimate.low_ohm), ("high", estimate.high_ohm)):
            columns[f"r_ohm_{end}"], columns[f"x_ohm_{end}"] = self.of_rows(ohm).T[:2]
        return pd.DataFrame(columns, self.placement.line)


def _differ_visibly(probability: Floats, library: Library) -> Bools:
    """Whether each line's two likeliest types differ in the part that always shows, so that noise confuses them."""
    leading = library.ohm_per_km[np.argsort(-probability, axis=1)[:, :2]]
    first, second = leading[:, 0], leading[:, -1]
    shown = IN_THE_DROP[: first.shape[1]]
    apart = np.abs(first - second) / (first + second).clip(1e-12)
    return np.abs((first - second) @ shown) / ((first + second) @ shown) > apart.max(1) / 3


def _line_findings(lines: pd.DataFrame, unmetered: bool) -> list[Finding]:
    findings = []
    if len(foreign := lines.index[lines.status == "not_in_library"]):
        message = (
            f"No type in the library fits {listing('line', foreign)}; r_ohm and x_ohm hold the fitted impedance. "
            "Add the missing type, or check length_km, temperature_c and the unit of the powers."
        )
        if unmetered:
            message += " A large load or generator without a meter can also be the cause; then add its readings."
        findings.append(Finding("not_in_library", "warning", message, lines=tuple(foreign)))
    if len(untested := lines.index[lines.reason == PRIOR_ONLY]):
        message = (
            f"The type of {listing('line', untested)} is near certain only by the library, the records and the lines "
            "around: the readings would not notice twice the impedance. More or finer readings would test it."
        )
        severity: Severity = "info" if (lines.status == "identified").any() else "warning"
        findings.append(Finding("prior_only", severity, message, lines=tuple(untested)))
    hidden = lines.reason[lines.status == "unobserved"]
    for reason in sorted(set(hidden)):
        group = hidden[hidden == reason]
        message = (
            f"No reading depends on {listing('line', group.index)} ({reason}), so the range given is that of the "
            "library and the records. It takes load beyond a line, and a voltage reading on each side, to identify it."
        )
        findings.append(Finding("unobserved", "info", message, lines=tuple(group.index)))
    return findings


def _with_timestamps(finding: Finding, timezone: object) -> Finding:
    """The core holds times as NumPy values, in UTC if the readings have a time zone."""
    if not finding.times:
        return finding
    times = pd.Index(np.array(finding.times))
    return replace(finding, times=tuple(times.tz_localize("UTC").tz_convert(timezone) if timezone else times))

"""From the outcome of one feeder to its share of a result. This needs nothing of the other feeders."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.feeders import Placement
from ..adapters.study import Part, Study
from ..adapters.topology import Tree
from ..core.arrays import NO_TYPE, Bools, Complexes, Floats, Ints
from ..core.estimate import IDENTIFIED, POOR_FIT, PRIOR_ONLY, WRONG_LENGTH, Estimate
from ..core.network.feeder import IN_THE_DROP, Feeder, Library, Lines
from ..core.solve import Outcome
from ..core.trust import NO_ESTIMATE, UNRELIABLE
from ..findings import Finding, Severity, listing
from ..tables import Columns
from .buses import bus_columns
from .draws import OHM_COLUMNS, Block, Readable
from .records import resistance_records

RECORD_SAMPLES = 2000  # they tell a share of 1 %, below which a record is doubted, within a quarter
WITHHELD = (POOR_FIT, WRONG_LENGTH)  # reasons for which nothing is said of a type or a record
HIDDEN_PART = ("constant power factor", "extreme power factor", "single phase")  # reasons that hide a part of z


@dataclass(frozen=True)
class Share:
    """A feeder's rows of the tables of a result. Without an estimate, it has only the first four fields."""

    root_bus: int
    findings: tuple[Finding, ...]
    left_out: dict[int, tuple[str, str]]  # status and reason of its lines without an estimate
    figures: dict[str, Any]  # its row of `Result.feeders`
    lines: Columns = field(default_factory=dict)  # by `line`; with the `agreement` of a record that names no type
    meters: Columns = field(default_factory=dict)
    buses: Columns = field(default_factory=dict)
    probabilities: Floats | None = None  # (lines, types of the net)
    n_samples: int = 0
    samples: Readable | None = None


def without_estimate(part: Part) -> Share:
    figures = {"lines": len(part.left_out), "identified": 0, "verdict": UNRELIABLE, "reason": NO_ESTIMATE}
    return Share(part.root_bus, tuple(part.findings), part.left_out, figures)


def share_of(study: Study, part: Part, outcome: Outcome) -> Share:
    findings = [_with_timestamps(finding, part.timezone) for finding in outcome.findings]
    if (estimate := outcome.estimate) is None:
        part.skip(findings)
        return without_estimate(part)
    assert part.model is not None and part.placement is not None
    feeder, labels = part.model.feeder, part.placement.line
    solved = _Solved(part.placement, outcome, estimate, feeder.library, feeder.lines, study.catalogue.types.index)
    lines, connection_ohm = solved.lines, solved.connection_ohm
    samples = Block(labels, solved.renumbered(estimate.types), solved.of_rows(estimate.ohm))
    findings = [*part.findings, *findings]
    findings += _line_findings(lines, any(finding.code == "unmetered_load" for finding in findings))

    some = samples.ohm[:: -(-len(samples.ohm) // RECORD_SAMPLES), :, 0]
    agreement = resistance_records(lines, some - connection_ohm, study.line_data, study.catalogue)
    of_draws = {"best_types": solved.renumbered(estimate.best_types), "connection_ohm": connection_ohm}
    phases = {name: np.array(feeder.phase_names, object)[outcome.meters[name]] for name in ("phase", "recorded_phase")}
    estimated, columns = set(labels.tolist()), {name: column.to_numpy() for name, column in lines.items()}
    return Share(
        root_bus=part.root_bus,
        findings=tuple(findings),
        left_out={line: why for line, why in part.left_out.items() if line not in estimated},
        figures={"lines": len(part.left_out), "identified": int((lines.status == "identified").sum())}
        | dict(estimate.figures),
        lines={"line": labels, **columns, "agreement": agreement.to_numpy(), **of_draws},
        meters=outcome.meters | phases | {"root_bus": np.full(len(phases["phase"]), part.root_bus)},
        probabilities=solved.probabilities(),
        n_samples=len(samples.ohm),
        samples=samples,
    )


def with_buses(share: Share, tree: Tree, feeder: Feeder, source: Complexes, tail: float) -> Share:
    """For samples that are about to leave the memory. `source` and `tail` are those of `bus_columns`."""
    if share.samples is None:
        return share
    fitted = np.stack([share.lines[name] for name in OHM_COLUMNS if name in share.lines], axis=1)
    fitted[:, ::2] += share.lines["connection_ohm"][:, None]
    ohm = np.concatenate([fitted[None], share.samples.read().ohm])
    columns = bus_columns(tree, share.lines["line"], ohm, source, feeder.vn_kv, tail, feeder.three_wire)
    return replace(share, buses=columns)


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

    def probabilities(self) -> Floats:
        table = np.zeros((len(self.placement.line), len(self.names)))
        table[:, self.type_numbers] = self.estimate.probability[self.placement.position]
        return table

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

"""What a set of readings can determine, before any fit."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .adapters.assumptions import Assumptions
from .adapters.library import LibraryOption
from .adapters.study import Part, Study
from .adapters.tables import Net
from .core.identifiability import REMEDIES, identifiability
from .core.kernels.threads import threads
from .findings import Finding, listing


@dataclass(frozen=True, repr=False, eq=False)
class Identifiability:
    """Which impedances exact readings of this kind would determine without the help of a library.

    Attributes:
        lines: Indexed like `net.line`. `determined`; else the `reason`. `chain` is the first line of the run that
            carries the same flow, and `sum_determined` says whether the readings determine that run's sum.
        findings: What was noticed in the net and the readings, errors first, and a remedy for each reason.
    """

    lines: pd.DataFrame
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        reasons = Counter(self.lines.reason[~self.lines.determined]).most_common()
        codes = dict.fromkeys(f"{finding.code} ({finding.severity})" for finding in self.findings)
        head = f"The readings determine {self.lines.determined.sum()} of {len(self.lines)} lines without a library"
        rows = [f"  {reason}: {count}" for reason, count in reasons]
        return "\n".join([head, *rows, f"  findings: {', '.join(codes) or 'none'}"])


def check_identifiability(
    net: Net, meas: Any, *, library: LibraryOption = None, power_factor: float = 0.95
) -> Identifiability:
    """Say which lines the readings determine, and why not the others. Nothing is fitted, so noise plays no part.

    The arguments are those of `estimate_impedances`. A feeder that cannot be used gets a finding of its own.

    Raises:
        ImpidError: If the input as a whole is unusable.
    """
    study = Study(net, meas, Assumptions(library, power_factor=power_factor))
    reason, findings, tables = study.outside_trees().reason, list(study.findings), []
    for part in study.parts():
        findings += part.findings
        reason.loc[list(part.left_out)] = [why for _, why in part.left_out.values()]
        if part.model is not None:
            tables.append(_lines(part))
    found = pd.concat(tables) if tables else pd.DataFrame(columns=["reason", "chain", "sum_determined"])
    reason.loc[found.index] = found.reason
    lines = pd.DataFrame(
        {
            "determined": reason == "",
            "reason": reason,
            "chain": found.chain.astype("Int64").reindex(reason.index),
            "sum_determined": found.sum_determined.astype(bool).reindex(reason.index, fill_value=False),
        }
    )
    findings += _remedies(found.reason)
    ranked = sorted(dict.fromkeys(findings), key=lambda finding: ("error", "warning", "info").index(finding.severity))
    return Identifiability(lines, tuple(ranked))


def _lines(part: Part) -> pd.DataFrame:
    assert part.model is not None and part.placement is not None
    feeder, at = part.model.feeder, part.placement.position
    with threads():
        known = identifiability(part.model)
    reason, chain = known.reason[at].astype(object), feeder.chain[at]
    reason[(np.bincount(at)[at] > 1) & (reason == "")] = "parallel rows"
    first = feeder.lines.label[feeder.first_line[chain]]
    columns = {"reason": reason, "chain": first, "sum_determined": known.chain_reason[chain] == ""}
    return pd.DataFrame(columns, part.placement.line)


def _remedies(reason: pd.Series) -> list[Finding]:
    findings = []
    for why, remedy in REMEDIES.items():
        if len(lines := reason.index[reason == why]):
            message = f"The readings alone do not determine {listing('line', lines)} ({why}). {remedy}"
            findings.append(Finding("not_determined", "info", message, lines=tuple(lines)))
    return findings

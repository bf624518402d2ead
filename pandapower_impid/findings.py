"""What the package has to say about its input, and the error and warning that carry it."""

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

Severity = Literal["info", "warning", "error"]


@dataclass(frozen=True)
class Finding:
    """One observation about the input or the fit.

    `info` states an assumption, `warning` casts doubt on a result, and `error` means that something got no result.
    The message names the cause and a remedy. `buses`, `lines` and `times` hold the user's own labels.
    """

    code: str
    severity: Severity
    message: str
    buses: tuple[int, ...] = ()
    lines: tuple[int, ...] = ()
    times: tuple[Hashable, ...] = ()

    def __post_init__(self) -> None:
        for name in ("buses", "lines"):
            object.__setattr__(self, name, tuple(dict.fromkeys(map(int, getattr(self, name)))))
        object.__setattr__(self, "times", tuple(self.times))

    def __str__(self) -> str:
        return f"{self.severity} [{self.code}] {self.message}"


class ImpidError(Exception):
    """The input cannot give a result. `findings` holds every cause that was found."""

    def __init__(self, *findings: Finding) -> None:
        super().__init__(*findings)
        self.findings = findings

    def __str__(self) -> str:
        return "\n".join(map(str, self.findings))


class ImpidWarning(UserWarning):
    """A finding that casts doubt on a result."""


def refusal(code: str, message: str, **where: Any) -> ImpidError:
    """An error with a single cause."""
    return ImpidError(Finding(code, "error", message, **where))


def listing(noun: str, labels: Iterable[object], most: int = 8) -> str:
    """Labels for a message: `bus 3`, `buses 3, 4` or `lines 1, 2 and 40 more`."""
    names = list(dict.fromkeys(map(str, labels)))
    plural = "" if len(names) == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return f"{noun}{plural} {', '.join(names[:most])}{rest}"


def warn(findings: Iterable[Finding]) -> None:
    """One `ImpidWarning` for each kind of finding that casts doubt, addressed to the caller's caller."""
    by_code: dict[str, list[Finding]] = {}
    for finding in findings:
        if finding.severity != "info":
            by_code.setdefault(finding.code, []).append(finding)
    for first, *others in by_code.values():
        more = f" ({len(others)} more like this in the findings.)" if others else ""
        warnings.warn(f"[{first.code}] {first.message}{more}", ImpidWarning, stacklevel=3)

"""Which of several topologies the readings favour."""

import hashlib
import pickle
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from ...adapters.assumptions import Assumptions
from ...adapters.net_checks import check_tables
from ...adapters.study import Study
from ...core.kernels.threads import threads
from ...core.measurement.model import Model
from ...core.posterior import Posterior
from ...core.posterior.evidence import Evidence, evidence
from ...core.screening import screen
from ...execution.batch import check_options
from ...execution.parts import with_bar
from ...findings import Finding, ImpidError, listing, refusal, warn
from ...readings import bind
from ...tables import Net
from .common_times import CommonTimes

DECISIVE = 0.95
ODD_READING = 0.3  # error in log evidence for each reading that only one of two nets explains
WAITING = 16  # feeders on an executor at a time


def rank_topologies(
    nets: Mapping[Hashable, Net],
    meas: Any,
    library: Any = None,
    method: Posterior | None = None,
    length_std: float | pd.Series = 0.05,
    seed: int = 0,
    device: str = "auto",
    executor: Any = None,
    progress: bool | None = None,
    **assumptions: Any,
) -> pd.DataFrame:
    """Compare candidate nets by the probability of the readings under each, with the cable types integrated out.

    A joint more lets a net fit a little better, and costs it the chance that its lines have just the impedances
    needed. The nets must be radial and have the same metered buses. The options are those of `estimate_impedances`;
    `assumptions` are its temperature_c, power_factor, zero_sequence_ratio and zero_sequence_std.

    Returns:
        By name, best first: `log_evidence` (relative to the best), its sampling error `log_evidence_std`,
        `probability`, and whether the net is still `plausible`. If more than one is, a warning says so.
    """
    if not isinstance(nets, Mapping) or not nets or "std_types" in nets:
        raise refusal("bad_option", "nets must be a mapping from names to candidate nets, such as {'GIS': net}.")
    assumed, judge = Assumptions.of(library, length_std, assumptions), Judge(meas, method, seed, device, executor)
    candidates = {name: Candidate(name, net, assumed) for name, net in nets.items()}
    weighed = judge.weigh(with_bar(candidates.values(), len(nets), progress, "Ranking", "net"))
    ranking = to_ranking(dict(zip(nets, weighed, strict=True)))
    warn([*judge.screen(candidates[ranking.index[0]]), *tie(ranking)])
    return ranking


class Candidate(NamedTuple):
    name: Hashable  # for messages; empty if it has none
    net: Net
    assumptions: Assumptions


@dataclass
class Judge:
    """Weighs nets against one set of readings. A feeder that several nets share is weighed once."""

    meas: Any
    method: Any
    seed: int
    device: str
    executor: Any

    def __post_init__(self) -> None:
        self.method = Posterior() if self.method is None else self.method
        check_options(self.method, self.seed, self.device, self.executor)
        if not isinstance(self.method, Posterior):
            raise refusal("bad_option", "Topologies are ranked by their evidence, which only Posterior has.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise refusal("bad_option", "executor must be a concurrent.futures.Executor or a Dask Client.")
        self._weighed: dict[bytes, Any] = {}  # an Evidence, or its future
        self._common: CommonTimes | None = None
        self._first: tuple[Hashable, set[int]] | None = None

    def models(self, candidate: Candidate, common_times: bool = True) -> tuple[list[Model], list[Finding]]:
        """The net's feeders. Raises `ImpidError` if their evidence could not be compared with that of other nets."""
        name, net, assumptions = candidate
        try:
            if self._common is None:
                check_tables(net)
                self.meas = bind(self.meas, net)
                self._common = CommonTimes(self.meas)
            study = Study(net, self._common if common_times else self.meas, assumptions, rings=False)
        except ImpidError as error:
            raise ImpidError(*_of_net(name, error.findings)) from None
        parts = list(study.parts())
        findings = [*study.findings, *(finding for part in parts for finding in part.findings)]
        models = [part.model for part in parts if part.model]
        if looped := [line for finding in findings if finding.code == "meshed" for line in finding.lines]:
            message = f"Only radial nets can be ranked. Open the loop through {listing('line', looped)}."
            findings.append(Finding("meshed", "error", message, lines=tuple(looped)))
        grave = ("error",) if models else ("error", "warning")
        if fatal := [finding for finding in findings if finding.severity in grave]:
            raise ImpidError(*_of_net(name, fatal))

        buses = {int(bus) for model in models for bus in model.meters.bus[model.sensors]}
        self._first = first, expected = self._first or (name, buses)
        if differing := sorted(buses ^ expected):
            message = (
                f"Only one of the nets {first!r} and {name!r} supplies the metered {listing('bus', differing)}, so "
                "they would be judged on different readings. Connect every metered bus in every net."
            )
            raise refusal("not_comparable", message, buses=differing)
        return models, findings

    def weigh(self, candidates: Iterable[Candidate]) -> list[list[Evidence]]:
        """The evidence of each feeder of each net."""
        started = [(each.name, [self._start(model) for model in self.models(each)[0]]) for each in candidates]
        return [[self._finish(key, name) for key in keys] for name, keys in started]

    def screen(self, candidate: Candidate) -> list[Finding]:
        """What `estimate_impedances` would say of the readings on this net."""
        models, findings = self.models(candidate, common_times=False)
        for model in models:
            try:
                with threads():
                    found = screen(model, self.method._regress)[1]
            except ImpidError as error:
                found = list(error.findings)
            note = " (That is what an estimate would say. Here, no readings are repaired.)"
            findings += [replace(finding, message=finding.message + note) for finding in found]
        return findings

    def doubts(self, candidate: Candidate) -> list[Finding]:
        """As `screen`, for a net that stands even if it cannot be estimated."""
        try:
            found = self.screen(candidate)
        except ImpidError as error:
            found = list(error.findings)
        return [replace(each, severity="warning") if each.severity == "error" else each for each in found]

    def _start(self, model: Model) -> bytes:
        feeder, meters = model.feeder, model.meters
        shape = (feeder.root_bus, feeder.upstream, feeder.first_line, feeder.fixed_ohm, feeder.node_siemens)
        values = (*shape, *vars(feeder.lines).values(), feeder.library.ohm_per_km, meters.bus, meters.node)
        key = hashlib.sha256(pickle.dumps([np.asarray(value).tobytes() for value in values])).digest()
        if key not in self._weighed:
            # With records, the evidence is that of readings and records together, and each one would cost its net
            job = (feeder, meters, replace(self.method, use_records=False), int(self.seed), self.device)
            if self.executor is None:
                self._weighed[key] = _attempt(*job, None)
            else:
                self._weighed[key] = self.executor.submit(_attempt, *job, 1)
                running = [future for future in self._weighed.values() if hasattr(future, "done") and not future.done()]
                if len(running) >= WAITING:
                    running[0].result()
        return key

    def _finish(self, key: bytes, name: Hashable) -> Evidence:
        if hasattr(self._weighed[key], "result"):
            self._weighed[key] = self._weighed[key].result()
        if isinstance(self._weighed[key], ImpidError):
            raise ImpidError(*_of_net(name, self._weighed[key].findings))
        return self._weighed[key]


def to_ranking(weighed: Mapping[Any, list[Evidence]], log_prior: list[float] | float = 0.0) -> pd.DataFrame:
    """Probabilities are averaged over the sampling error, which feeders that two nets share have in common."""
    feeders = list(dict.fromkeys(feeder for own in weighed.values() for feeder in own))
    member = np.array([[feeder in own for feeder in feeders] for own in weighed.values()], float)
    fit, library, error, inflation, readings = np.array([astuple(feeder) for feeder in feeders]).T
    # A reading counts only beside others of its feeder. Where nets differ in that, the odd ones count as typical.
    fit -= readings * np.median(fit / readings.clip(1))
    leader = (member @ (fit + library)).argmax()
    log_evidence = member @ (fit / inflation[member[leader] > 0].max() + library)
    errors = np.column_stack([member * error, ODD_READING * (member @ readings)])
    errors -= errors[leader]
    noise = np.random.default_rng(0).standard_normal((2000, errors.shape[1])) @ errors.T
    probability = softmax(log_evidence + np.array(log_prior) + noise, axis=1).mean(0)
    best = np.lexsort((log_evidence + np.array(log_prior), probability))[::-1]
    table = pd.DataFrame(
        {
            "log_evidence": log_evidence - log_evidence[best[0]],
            "log_evidence_std": np.linalg.norm(errors - errors[best[0]], axis=1),
            "probability": probability,
        },
        pd.Index(list(weighed), name="net", tupleize_cols=False),
    ).iloc[best]
    return table.assign(plausible=table.probability.cumsum() - table.probability < DECISIVE)


def tie(ranking: pd.DataFrame) -> list[Finding]:
    names = ranking.index[ranking.plausible]
    message = (
        f"The readings cannot tell {listing('net', map(repr, names))} apart: the best has a probability of "
        f"{ranking.probability.iloc[0]:.2f}. A longer series, finer voltages or a meter where they differ would help."
    )
    return [Finding("topologies_tied", "warning", message)] if len(names) > 1 else []


def distinct(findings: Iterable[Finding]) -> list[Finding]:
    """Without those that say again of some buses what an earlier finding said, as a search and its screening do."""
    kept, said = [], set[tuple[str, Hashable]]()
    for finding in findings:
        subjects = {(finding.code, subject) for subject in finding.buses or [finding.message]}
        if not subjects <= said:
            kept.append(finding)
        said |= subjects
    return kept


def _attempt(*job: Any) -> Evidence | ImpidError:
    try:
        return evidence(*job)
    except ImpidError as error:
        return error


def _of_net(name: Hashable, findings: Iterable[Finding]) -> list[Finding]:
    prefix = "" if name == "" else f"Net {name!r}: "
    return [replace(finding, severity="error", message=prefix + finding.message) for finding in findings]

"""One feeder from readings to estimate. This is what a worker runs."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from ..findings import Finding, ImpidError
from .arrays import NO_TYPE, Bools, Floats, Ints
from .estimate import IDENTIFIED, POOR_FIT, PRIOR_ONLY, WRONG_LENGTH, Estimate
from .identifiability import identifiability
from .inference.fit import Fit
from .inference.held_out import HeldOut, held_out
from .inference.linearisation import first_point
from .kernels.threads import threads
from .measurement.balances import balances
from .measurement.meters import NO_MONITOR, Meters
from .measurement.model import Model
from .measurement.observations import Observations
from .network.feeder import MAX_UNKNOWNS, Feeder
from .partition.bundles import Bundle, bundles, cuts, reads_busbar
from .partition.equivalents import Equivalent
from .partition.joining import as_repaired, joined_estimate, joined_findings, placed
from .screening import lengths, screen
from .screening.trials import Regress
from .trust import SOUND, Trust

NOTICEABLE = 3.0  # standard deviations
MOST_RELABELLED = 0.15  # of the phases; with twice that wrong, a simulated bundle exchanged two of them
FINEST_METER_PU = 1e-4  # less noise than rounding to tenths of a volt leaves
# Real households show 0.03, and misfiled customers 0.1 or more. Lengths then hold the estimate, and do not spoil it
GROSS_COUPLING_ERROR = 0.08

logger = logging.getLogger(__name__)


class Method(Protocol):
    """What `Posterior` and `Polytope` have in common. Both are frozen dataclasses of plain options."""

    _DOUBTED: ClassVar[float]  # the probability below which a record is doubted
    _IN_BUNDLES: ClassVar[bool]  # whether a large station is solved a few cables at a time

    def _regress(self, model: Model, device: str = "cpu") -> Fit:
        """The continuous fit on which the readings are screened for mistakes."""

    def _identify(self, fit: Fit, rng: np.random.Generator, device: str) -> Estimate:
        """Raises `ImpidError` if the feeder has no estimate."""

    def _thin(self, points: Floats, count: int | None) -> tuple[Ints, Floats]:
        """Up to `count` representative rows of `points`, and the share of all rows that each stands for."""


@dataclass(frozen=True)
class Job:
    feeder: Feeder
    meters: Meters
    method: Method
    seed: int
    device: str
    threads: int | None = None
    repair: bool = True
    tell: Callable[[str], None] = logger.debug  # is told each stage as it begins


@dataclass(frozen=True)
class Outcome:
    """A feeder that failed has findings only."""

    findings: tuple[Finding, ...]
    estimate: Estimate | None = None
    seen: Bools = field(default_factory=lambda: np.zeros(0, bool))  # (L,) some reading depends on the line
    reason: NDArray[np.str_] = field(default_factory=lambda: np.zeros(0, str))  # (L,) why it is not determined, or ""
    meters: dict[str, NDArray] = field(default_factory=dict)  # the columns of `Result.meters`


@dataclass(frozen=True)
class _Solved:
    """One bundle of cables."""

    estimate: Estimate
    trust: Trust
    seen: Bools  # like the next two, as in `Outcome`
    reason: NDArray[np.str_]
    meters: dict[str, NDArray]
    repaired: Meters


def solve(job: Job) -> Outcome:
    """Never raises, so that one feeder cannot sink the others."""
    found: list[tuple[Bundle, list[Finding]]] = []
    try:
        with threads(job.threads):
            nodes = cuts(job.feeder, job.meters) if job.method._IN_BUNDLES else []
            solved = _in_turn(job, nodes, found) or _in_turn(job, [], found)
            return _joined(job, [part for part, _ in found], solved, joined_findings(job.feeder, found))
    except ImpidError as error:
        causes = error.findings
    except Exception as error:
        logger.debug("The feeder at bus %d failed", job.feeder.root_bus, exc_info=True)
        message = (
            f"The feeder at bus {job.feeder.root_bus} failed with {error!r}. Look at its other findings; the logger "
            f"{__name__} has the traceback, at level DEBUG."
        )
        causes = (Finding("failed", "error", message, buses=(job.feeder.root_bus,)),)
    return Outcome((*joined_findings(job.feeder, found), *causes))


def _in_turn(job: Job, nodes: list[int], found: list[tuple[Bundle, list[Finding]]]) -> list[_Solved]:
    """The bundles beyond each of these nodes, and then those at the busbar. Empty if the cuts prove unfit.

    Where a node's voltage is not read, its first bundle tells it to the others. What is `found` outlasts a failure.
    """
    feeder, meters, taken, solved = job.feeder, job.meters, np.zeros(job.feeder.n_chains + 1, bool), []
    found.clear()
    for node in (*nodes, 0):
        parts = bundles(feeder, meters, node, taken) if job.method._IN_BUNDLES else [Bundle.whole(feeder, meters)]
        told, beyond = node or not reads_busbar(feeder, meters), None
        for part in parts:
            own, readings = part.cut(feeder, meters)
            readings = beyond.as_root(readings, feeder.root_bus) if beyond else readings
            rng, taken[part.chains + 1] = np.random.default_rng([job.seed, abs(feeder.root_bus), len(found)]), True
            found.append((part, []))
            place = f"part {len(found)}: " * (own is not feeder)
            result, fit = _bundle(replace(job, feeder=own, meters=readings), rng, found[-1][1], place)
            solved.append(result)
            if node and _needs_whole(feeder, readings, fit):
                return []
            if node or (told and not beyond and len(parts) > 1):
                further = Equivalent.of(fit, result.estimate.ohm, meters.time, part.columns)
                beyond = beyond + further if beyond else further
        meters = beyond.as_load(meters, node) if beyond and node else meters
    return solved


def _needs_whole(feeder: Feeder, given: Meters, fit: Fit) -> bool:
    """Beyond a cut, nothing ties the phases to the station's but the labels; and their angles are known only roughly.

    No meter notices the angles, but a calculation's readings do.
    """
    relabelled = np.mean(fit.model.meters.phase[: len(given.phase)] != given.phase)
    unfit = relabelled > MOST_RELABELLED or fit.voltage_std < FINEST_METER_PU
    return bool(unfit and feeder.n_phases == 3 and feeder.fixed_ohm.size <= MAX_UNKNOWNS)


def _bundle(job: Job, rng: np.random.Generator, found: list[Finding], place: str) -> tuple[_Solved, Fit]:
    """It adds to what is `found` as it goes, so that a failure keeps that."""
    fits = count(1)

    def regress(model: Model) -> Fit:
        job.tell(f"{place}fitting and screening the readings, pass {next(fits)}")
        return job.method._regress(model, job.device)

    fit, found[:] = screen(Model(job.feeder, job.meters), regress, job.repair)
    job.tell(f"{place}weighing the types")
    fit, estimate, test, freed = _tested(fit, job, regress, rng)
    last = estimate.fit or fit
    job.tell(f"{place}testing what the readings determine")
    reason = np.where(_rests_on_prior(last, estimate), PRIOR_ONLY, identifiability(fit.model).reason)

    # The method names a factor on the whole feeder more precisely than the screening
    named = {(finding.code, finding.buses) for finding in estimate.findings if finding.code == "scale_mismatch"}
    found[:] = [*(finding for finding in found if (finding.code, finding.buses) not in named), *estimate.findings]
    trust = Trust.of(last, estimate, test, found, freed)
    found += trust.findings(job.feeder.root_bus, found)
    wrong_length = fit.model.feeder.lines.unknown_length & ~job.feeder.lines.unknown_length
    volts = job.feeder.meter_volts
    of_test = {"held_out_error_v": test.fit * volts, "regression_error_v": test.regression * volts}
    estimate = replace(
        estimate,
        best_types=np.where(wrong_length, NO_TYPE, estimate.best_types),  # a type with that length would be far off
        figures={**of_test, **estimate.figures},
        fit=None,
    )
    seen, meters = fit.model.seen[job.feeder.chain], fit.meter_columns() | estimate.meters
    return _Solved(estimate, trust, seen, np.where(wrong_length, WRONG_LENGTH, reason), meters, fit.model.meters), last


def _joined(job: Job, parts: list[Bundle], solved: list[_Solved], findings: list[Finding]) -> Outcome:
    """A station has the worst verdict of its bundles."""
    lines, columns = [part.lines for part in parts], [part.columns for part in parts]
    estimate = joined_estimate(parts, [own.estimate for own in solved])
    trust = Trust.worst([own.trust for own in solved])
    seen, reason = placed(lines, [own.seen for own in solved]), placed(lines, [own.reason for own in solved])
    read = slice(len(job.meters.bus))  # without the equivalents
    meters = {name: placed(columns, [own.meters[name] for own in solved])[read] for name in solved[0].meters}
    figures = {"verdict": trust.verdict, "reason": trust.reason, **estimate.figures}
    if (job.meters.feeds != NO_MONITOR).any():
        readings = Observations.of(Model(job.feeder, as_repaired(job.meters, parts, [s.repaired for s in solved])))
        point = first_point(readings, estimate.chain_ohm(job.feeder))
        unaccounted, of_monitors = balances(readings, point.circuit(readings.model), point.level_pu)
        figures, findings = figures | unaccounted, findings + of_monitors
    reason = np.where(seen & (trust.verdict != SOUND), POOR_FIT, reason)
    estimate = replace(estimate, figures=figures)
    return Outcome(tuple(findings), estimate, seen, reason, meters | {"recorded_phase": job.meters.phase})


def _tested(fit: Fit, job: Job, regress: Regress, rng: np.random.Generator) -> tuple[Fit, Estimate, HeldOut, bool]:
    """The estimate and its test. Where the lengths and the library spoil it, the lengths are freed."""

    def identified(fit: Fit) -> tuple[Fit, Estimate, HeldOut]:
        estimate = job.method._identify(fit, rng, job.device)
        return fit, estimate, held_out(estimate.fit or fit, estimate.chain_ohm(job.feeder))

    fit, estimate, test = identified(fit)
    lines, last = fit.model.feeder.lines, estimate.fit or fit
    # Under a wrong tree, the readings are too unsure to correct lengths that are only guessed
    unchecked = (lines.leeway > 1) & last.departs_from_tree
    spoilt = (test.is_beaten or estimate.strained) and last.coupling_error < GROSS_COUPLING_ERROR
    if (known := (unchecked | spoilt) & ~lines.unknown_length).any():
        with suppress(ImpidError):
            other, freed, retest = identified(regress(lengths.freed(last, known)))
            if not retest.is_beaten:  # only the given lengths could show a wrong unit
                units = [finding for finding in estimate.findings if finding.code == "scale_mismatch"]
                return other, replace(freed, findings=(*units, *freed.findings)), retest, True
    return fit, estimate, test, False


def _rests_on_prior(fit: Fit, estimate: Estimate) -> Bools:
    """(L,) lines with a near-certain type, although the readings would hardly notice twice their impedance.

    Where the length is free to make up for it, it is twice the reactance that they would have to notice.
    """
    feeder = fit.model.feeder
    blocks = fit.likelihood.precision.reshape(*fit.chain_ohm.shape, *fit.chain_ohm.shape)[feeder.chain, :, feeder.chain]
    chain_ohm = feeder.chain_ohm(estimate.mean_ohm)[feeder.chain]
    parts = np.stack([chain_ohm, chain_ohm * (np.arange(feeder.n_parts) % 2)])
    (whole, both), (_, reactance) = np.einsum("ali,lij,blj->abl", parts, blocks, parts)
    faint = np.where(feeder.lines.unknown_length, reactance - both**2 / whole.clip(1e-300), whole) < NOTICEABLE**2
    return faint & (estimate.probability.max(1) >= IDENTIFIED) & fit.model.seen[feeder.chain] & ~feeder.lines.pinned

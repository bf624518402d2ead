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
from .arrays import Bools, Floats, Ints
from .estimate import IDENTIFIED, POOR_FIT, PRIOR_ONLY, WRONG_LENGTH, Estimate
from .identifiability import identifiability
from .inference.fit import Fit
from .inference.held_out import HeldOut, held_out
from .kernels.threads import threads
from .measurement.balances import balances
from .measurement.meters import Meters
from .measurement.model import Model
from .network.feeder import NO_TYPE, Feeder
from .screening import lengths, screen
from .screening.trials import Regress
from .trust import SOUND, Trust

NOTICEABLE = 3.0  # standard deviations

logger = logging.getLogger(__name__)


class Method(Protocol):
    """What `Posterior` and `Polytope` have in common. Both are frozen dataclasses of plain options."""

    _DOUBTED: ClassVar[float]  # the probability below which a record is doubted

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


def solve(job: Job) -> Outcome:
    """Never raises, so that one feeder cannot sink the others."""
    findings: list[Finding] = []
    fits = count(1)

    def regress(model: Model) -> Fit:
        job.tell(f"fitting and screening the readings, pass {next(fits)}")
        return job.method._regress(model, job.device)

    try:
        with threads(job.threads):
            fit, findings = screen(Model(job.feeder, job.meters), regress, job.repair)
            figures, of_monitors = balances(fit.readings, fit.point.circuit(fit.model), fit.point.level_pu)
            findings += of_monitors
            rng = np.random.default_rng([job.seed, abs(job.feeder.root_bus)])
            job.tell("weighing the types")
            fit, estimate, test, freed = _tested(fit, job, regress, rng)
            job.tell("testing what the readings determine")
            reason = np.where(_rests_on_prior(fit, estimate), PRIOR_ONLY, identifiability(fit.model).reason)
    except ImpidError as error:
        return Outcome((*findings, *error.findings))
    except Exception as error:
        logger.debug("The feeder at bus %d failed", job.feeder.root_bus, exc_info=True)
        message = (
            f"The feeder at bus {job.feeder.root_bus} failed with {error!r}. Look at its other findings; the logger "
            f"{__name__} has the traceback, at level DEBUG."
        )
        return Outcome((*findings, Finding("failed", "error", message, buses=(job.feeder.root_bus,))))
    # The method names a factor on the whole feeder more precisely than the screening
    named = {(finding.code, finding.buses) for finding in estimate.findings if finding.code == "scale_mismatch"}
    findings = [finding for finding in findings if (finding.code, finding.buses) not in named]
    findings += estimate.findings
    trust, seen = Trust.of(estimate.fit or fit, estimate, test, findings, freed), fit.model.seen[job.feeder.chain]
    findings += trust.findings(job.feeder.root_bus, findings)
    wrong_length = fit.model.feeder.lines.unknown_length & ~job.feeder.lines.unknown_length
    reason = np.select([seen & (trust.verdict != SOUND), wrong_length], [POOR_FIT, WRONG_LENGTH], reason)
    volts = job.feeder.meter_volts
    of_test = {"held_out_error_v": test.fit * volts, "regression_error_v": test.regression * volts}
    estimate = replace(
        estimate,
        best_types=np.where(wrong_length, NO_TYPE, estimate.best_types),  # a type with that length would be far off
        figures={"verdict": trust.verdict, "reason": trust.reason, **of_test, **estimate.figures, **figures},
        fit=None,
    )
    return Outcome(tuple(findings), estimate, seen, reason, _meter_columns(fit, estimate, job.meters))


def _tested(fit: Fit, job: Job, regress: Regress, rng: np.random.Generator) -> tuple[Fit, Estimate, HeldOut, bool]:
    """The estimate and its test. Where the lengths and the library spoil it, the lengths are freed."""

    def identified(fit: Fit) -> tuple[Fit, Estimate, HeldOut]:
        estimate = job.method._identify(fit, rng, job.device)
        return fit, estimate, held_out(estimate.fit or fit, estimate.chain_ohm(job.feeder))

    fit, estimate, test = identified(fit)
    lines = fit.model.feeder.lines
    # Under a wrong tree, the readings are too unsure to correct lengths that are only guessed
    unchecked = (lines.leeway > 1) & (estimate.fit or fit).departs_from_tree
    if (known := (unchecked | test.is_beaten | estimate.strained) & ~lines.unknown_length).any():
        with suppress(ImpidError):
            other, freed, retest = identified(regress(lengths.freed(estimate.fit or fit, known)))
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


def _meter_columns(fit: Fit, estimate: Estimate, given: Meters) -> dict[str, NDArray]:
    """Of the columns as given; the screening may have added some for loads that the net lacks."""
    columns = {name: values[: len(given.bus)] for name, values in (fit.meter_columns() | estimate.meters).items()}
    return columns | {"recorded_phase": given.phase}

"""One feeder from readings to estimate. This is what a worker runs."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from ..findings import Finding, ImpidError
from .arrays import Bools, Floats, Ints
from .estimate import IDENTIFIED, POOR_FIT, PRIOR_ONLY, Estimate
from .identifiability import identifiability
from .inference.fit import Fit
from .kernels.threads import threads
from .measurement.balances import balances
from .measurement.meters import Meters
from .measurement.model import Model
from .network.feeder import Feeder
from .screening import screen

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
            estimate = job.method._identify(fit, rng, job.device)
            job.tell("testing what the readings determine")
            estimate = replace(estimate, figures=estimate.figures | figures)
            reason = np.where(_rests_on_prior(fit, estimate), PRIOR_ONLY, identifiability(fit.model).reason)
            reason = np.where(
                (estimate.fit is None or estimate.fit.is_sound) | ~fit.model.seen[job.feeder.chain], reason, POOR_FIT
            )
    except ImpidError as error:
        return Outcome((*findings, *error.findings))
    except Exception as error:
        logger.debug("The feeder at bus %d failed", job.feeder.root_bus, exc_info=True)
        message = (
            f"The feeder at bus {job.feeder.root_bus} failed with {error!r}. Look at its other findings; the logger "
            f"{__name__} has the traceback, at level DEBUG."
        )
        return Outcome((*findings, Finding("failed", "error", message, buses=(job.feeder.root_bus,))))
    if any(finding.code == "scale_mismatch" for finding in estimate.findings):  # it names the factor more precisely
        findings = [finding for finding in findings if finding.code != "scale_mismatch"]
    seen = fit.model.seen[job.feeder.chain]
    return Outcome(
        (*findings, *estimate.findings),
        replace(estimate, fit=None),
        seen,
        reason,
        _meter_columns(fit, estimate, job.meters),
    )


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

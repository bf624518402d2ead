"""Repairs on trial. One that changes the user's readings has to explain them decisively better than they are, better
than its rivals do, and better in each half of the series alone."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from ...findings import ImpidError
from ..arrays import Bools, Ints
from ..inference.fit import Fit
from ..inference.gauss_newton import glance, polished
from ..inference.linearisation import spread_evenly
from ..measurement.model import Model
from . import misfit, thresholds
from .corrections import Corrections
from .residuals import Residuals
from .timeline import excerpt
from .verdicts import Verdict

SPIKE = 12.0  # about what one costs in log-likelihood, beside a sound reading
MOST_RIVALS, MOST_TRIALS = 16, 3  # that get a glance, and a fit: the winner, a variant of it, and another cause
GLANCED = 256  # snapshots
CLOSE = 0.5  # of the best gain at a glance; a rival within `RIVAL` of the winner has nearly all of it
OBVIOUS = 10 * thresholds.REPAIR  # at a glance, and after the scatter between days; no fit would turn that

Regress = Callable[[Model], Fit]


@dataclass(frozen=True)
class Trial:
    """The fit of some snapshots under some corrections."""

    state: Corrections
    rows: Ints
    residuals: Residuals
    regress: Regress
    proven: bool = True

    @classmethod
    def of(cls, state: Corrections, regress: Regress, rows: Ints) -> "Trial":
        return cls(state, rows, Residuals(regress(state.model(rows))), regress)

    def under(self, state: Corrections, rows: Ints | None = None) -> "Trial | None":
        """By default on an excerpt. None if it cannot be fitted."""
        rows = state.rows[excerpt(len(state.rows))] if rows is None else rows
        if state is self.state and np.array_equal(rows, self.rows):
            return self
        try:
            return Trial.of(state, self.regress, rows)
        except (ImpidError, np.linalg.LinAlgError):
            return None

    def on(self, model: Model) -> "Trial | None":
        """Of the same readings under another model. None if it cannot be fitted."""
        try:
            return self if model is self.residuals.model else replace(self, residuals=Residuals(self.regress(model)))
        except (ImpidError, np.linalg.LinAlgError):
            return None

    def whole(self) -> "Trial":
        return self if len(self.rows) == len(self.state.rows) else Trial.of(self.state, self.regress, self.state.rows)

    @cached_property
    def misfit(self) -> Verdict | None:
        return misfit.verdict(self.residuals)

    def first(self, repairs: Iterable[Corrections], check: Callable[["Trial"], bool] = bool) -> "Trial | None":
        """The first that passes: for corrections that change which readings count, and so cannot be compared."""
        return next(filter(check, self._fitted(repairs)), None)

    def best(self, repairs: Iterable[Corrections], check: Callable[["Trial"], bool] = bool) -> "Trial | None":
        """The one that gains most, if it gains enough; it may still not be `proven`. Near ties go to the earlier."""
        trials = list(filter(check, self._fitted(islice(repairs, MOST_RIVALS))))
        if not trials or (base := self.under(self.state)) is None:
            return None
        inflation = max(trials, key=lambda trial: trial._log_evidence).residuals.fit.scatter.inflation
        gains = np.array([trial.gain_over(base, inflation) for trial in trials])
        if not gains.max() > thresholds.REPAIR:
            return None
        winner, *close = (trials[at] for at in np.flatnonzero(gains > gains.max() - thresholds.RIVAL))
        touched = winner.state.differs(self.state)
        if not touched.any():  # a power that counts as unknown asserts nothing, and may be there only for a time
            return winner
        # A variant of the same repair is no other explanation
        rivalled = any(not (touched & rival.state.differs(self.state)).any() for rival in close)
        return replace(winner, proven=not rivalled and self._holds_in_halves(winner, touched))

    def gain_over(self, other: "Trial", inflation: float) -> float:
        """In log evidence, on the same snapshots. No impedance may be negative.

        A shift loses some readings, so the mean per reading is compared, less what those lost had fitted badly.
        """
        fit, fewer = other.residuals.fit, self._readings < other._readings
        misfit = np.nansum(fit.residual[fewer] * fit.weighted[fewer]) - other._readings[fewer].sum()
        lost = max(misfit, 0) / 2 + SPIKE * fit.spikes[fewer].sum()
        gain = self._log_evidence - other._log_evidence * self._readings.sum() / other._readings.sum() - lost
        negative = [float(trial.residuals.estimables.negative.max()) ** 2 / 2 for trial in (self, other)]
        return gain / inflation - negative[0] + negative[1]

    def _holds_in_halves(self, winner: "Trial", touched: Bools) -> bool:
        """Of the time in which the (C,) `touched` columns were read."""
        meters = self.state.given.meters
        read = ~(np.isnan(meters.p_mw[winner.rows]) & np.isnan(meters.vm_pu[winner.rows]))
        for half in np.array_split(winner.rows[read[:, touched].any(1)], 2):
            gain = winner._glance(winner.state, half) - winner._glance(self.state, half)
            if gain > OBVIOUS * winner.residuals.fit.scatter.inflation:
                continue
            repaired, as_is = (self.under(state, half) if len(half) else None for state in (winner.state, self.state))
            if repaired is None:
                return False
            if as_is and repaired.gain_over(as_is, repaired.residuals.fit.scatter.inflation) < thresholds.HALF:
                return False
        return True

    def promising(self, repairs: Iterable[Corrections]) -> list[Corrections]:
        """Of repairs of single meters, the best at a glance, in their order. Those without a glance are all kept."""
        if len(repairs := list(islice(repairs, MOST_RIVALS))) < 2:
            return repairs
        gains = np.array([self._glance(state, self.rows) for state in repairs]) - self._glance(self.state, self.rows)
        ranked = np.argsort(-np.nan_to_num(gains, nan=-np.inf), kind="stable")[:MOST_TRIALS]
        close = gains[ranked] >= min(gains[ranked[0]], CLOSE * gains[ranked[0]])
        return [repairs[at] for at in np.union1d(ranked[close], np.flatnonzero(np.isnan(gains)))]

    def _glance(self, state: Corrections, rows: Ints) -> float:
        """The log evidence of some of these rows after one step from this fit. NaN if the two cannot be compared."""
        fit, some = self.residuals.fit, spread_evenly(np.flatnonzero(np.isin(self.rows, rows)), GLANCED)
        model = state.model(self.rows[some]) if len(some) else None
        if (
            model is None
            or state.unmetered != self.state.unmetered
            or not np.array_equal(model.sensors, fit.model.sensors)
        ):
            return np.nan
        try:
            return glance(fit, model, some) * self._readings[some].sum()
        except (ImpidError, np.linalg.LinAlgError):
            return np.nan

    def _fitted(self, repairs: Iterable[Corrections]) -> Iterator["Trial"]:
        return filter(None, map(self.under, repairs))

    @cached_property
    def _readings(self) -> Ints:
        """(T,) voltages that count."""
        fit = self.residuals.fit
        return (~np.isnan(fit.model.vm_pu)).sum(1) * fit.readings.usable

    @cached_property
    def _log_evidence(self) -> float:
        return polished(self.residuals.fit).step.posterior.log_evidence

"""Repairs on trial: each is fitted on an excerpt of the readings, and has to explain them decisively better."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ...findings import ImpidError
from ..inference.fit import Fit
from ..measurement.model import Model
from . import misfit
from .corrections import Corrections
from .sketch import Sketch
from .timeline import excerpt

MARGIN = 12.0  # log-likelihood by which a repair must win
TIE = 6.0  # by which a later repair must beat an earlier one
LOST_READING = 6.0  # what a repair may gain merely by losing a reading that fitted badly
MOST_TRIALS = 20

Check = Callable[[Sketch, Corrections], bool]


@dataclass(frozen=True)
class Trial:
    state: Corrections
    sketch: Sketch
    regress: Callable[[Model], Fit]

    @classmethod
    def of(cls, state: Corrections, regress: Callable[[Model], Fit]) -> "Trial":
        return cls(state, Sketch(regress(state.model(excerpt(len(state.timeline.time))))), regress)

    @property
    def whole(self) -> bool:
        """Whether all snapshots were fitted."""
        return len(self.sketch.fit.kept) == len(self.state.timeline.time)

    @cached_property
    def fits(self) -> bool:
        return not misfit.findings(self.sketch)

    def first(self, repairs: Iterable[Corrections], check: Check | None = None) -> "Trial | None":
        """The first that can be fitted: for repairs that change which readings count, and so cannot be compared."""
        return next(self._fitted(repairs, check), None)

    def best(self, repairs: Iterable[Corrections], check: Check | None = None) -> "Trial | None":
        winner, lead = None, MARGIN - TIE
        for trial in self._fitted(islice(repairs, MOST_TRIALS), check):
            if (gain := trial.gain_over(self._on_excerpt)) > lead + TIE:
                winner, lead = trial, gain
                if trial.fits and not self.fits:
                    break
        return winner

    def gain_over(self, other: "Trial") -> float:
        """In log evidence. A shift loses a snapshot, so it is compared per reading. No impedance may be negative."""
        per_reading = self._log_evidence / self._readings - other._log_evidence / other._readings
        negative = [float(trial.sketch.gauges.negative.max()) ** 2 / 2 for trial in (self, other)]
        lost = LOST_READING * max(other._readings - self._readings, 0)
        return per_reading * self._readings / self.sketch.fit.scatter.inflation - negative[0] + negative[1] - lost

    def _fitted(self, repairs: Iterable[Corrections], check: Check | None) -> Iterator["Trial"]:
        for repair in repairs:
            try:
                trial = Trial.of(repair, self.regress)
            except (ImpidError, np.linalg.LinAlgError):
                continue
            if check is None or check(trial.sketch, repair):
                yield trial

    @cached_property
    def _on_excerpt(self) -> "Trial":
        count = len(self.sketch.fit.kept)
        return self if len(excerpt(count)) == count else Trial.of(self.state, self.regress)

    @cached_property
    def _readings(self) -> int:
        fit = self.sketch.fit
        return int((~np.isnan(fit.model.vm_pu[fit.readings.usable])).sum())

    @cached_property
    def _log_evidence(self) -> float:
        return self.sketch.fit.step.posterior.log_evidence

"""Mistakes in the readings or the net that would give a plausible wrong answer.

Each module knows one kind. It tests the fit cheaply, proposes repairs on suspicion, and words its findings.
"""

from collections.abc import Callable
from itertools import chain

from ...findings import Finding, ImpidError
from ..inference.fit import Fit
from ..measurement.model import Model
from ..measurement.noise import MOST_METER_POWER_NOISE
from . import grouping, hidden, misfit, phases, places, quality, reactive, scale, shifts, signs, stuck
from .corrections import Corrections
from .probe import Probe
from .sketch import Sketch
from .trials import Trial

MOST_REPAIRS = 12
LEAST_SNAPSHOTS = 20  # with fewer, some repair of some meter always helps


def screen(model: Model, regress: Callable[[Model], Fit]) -> tuple[Fit, list[Finding]]:
    """The fit of the readings, repaired where that is unambiguous. Raises `ImpidError` where it is not."""
    scale.before_fit(model)
    model, of_zeros = reactive.zeros_as_missing(model, regress)
    state = stuck.before_fit(Corrections.none(model))
    try:
        trial = unswapped = _first_trial(state, regress)
        for _ in range(MOST_REPAIRS):
            if (better := _repaired(trial)) is None:
                break
            trial, state = better, better.state
            unswapped = unswapped if state.swapped.any() else trial
        # Whatever is wrong, some swap tends to help; it counts only if nothing is left
        if trial is not unswapped and not (trial.fits or state.hidden):
            trial, state = unswapped, unswapped.state
        sketch = trial.sketch if trial.whole else Sketch(regress(state.model()))
    except ImpidError as error:
        raise ImpidError(*error.findings, *_repairs(state)) from None

    findings = [*_doubts(sketch, state), *_repairs(state)]
    if any(finding.severity == "error" for finding in findings):
        raise ImpidError(*findings)
    return sketch.fit, [*findings, *of_zeros, *quality.spikes(sketch.fit)]


def _first_trial(state: Corrections, regress: Callable[[Model], Fit]) -> Trial:
    model = state.model() if state.stuck_voltage else state.given
    try:
        return Trial(state, Sketch(regress(model)), regress)
    except ImpidError as error:
        if error.findings[0].code == "scale_mismatch":
            scale.before_fit(model, diverged=True)
        raise


def _repaired(trial: Trial) -> Trial | None:
    """One repair. Mistakes of the whole feeder come first, since they make every single meter look wrong."""
    at = trial.sketch, trial.state
    scale.after_fit(trial.sketch)
    if better := trial.first(stuck.voltages(*at, beyond_doubt=True)):
        return better
    if better := trial.best(chain(signs.on_all_meters(*at), shifts.on_all_meters(*at), phases.reversed_rotation(*at))):
        return better
    grouping.none_given(trial.sketch)
    return trial.first(phases.missing_labels(*at)) or trial.best(phases.wrong_labels(*at)) or _of_single_meters(trial)


def _of_single_meters(trial: Trial) -> Trial | None:
    if len(trial.sketch.rows) < LEAST_SNAPSHOTS:
        return None
    at, loads = (trial.sketch, trial.state), (Probe.of_loads(trial.sketch), trial.state)

    def convincing(sketch: Sketch, state: Corrections) -> bool:
        """A wrong unit costs the feeder its result, so it has to explain much of what is amiss."""
        eased = sketch.mean_squares.sum() < 0.7 * trial.sketch.mean_squares.sum()
        # Means beside instantaneous values fit a little better under some shift or other, but never well
        shifted = (state.power_lag != trial.state.power_lag).any() or (
            state.voltage_lag != trial.state.voltage_lag
        ).any()
        if shifted and sketch.fit.noise.active > max(MOST_METER_POWER_NOISE, 0.6 * trial.sketch.fit.noise.active):
            return False
        return places.settled(sketch, state) and (not scale.of_meters(state) or eased or _fits(sketch, state))

    if scale.of_meters(trial.state):  # a factor is only roughly known, and what it leaves would pass for more mistakes
        return trial.best(scale.on_one_meter(*loads), convincing)
    swaps = () if trial.fits else places.swaps(*at)
    rivals = signs.on_some_meters(*loads), shifts.on_some_meters(*loads), scale.on_one_meter(*loads), swaps
    return (
        trial.best(chain(*rivals), convincing)
        or trial.first(stuck.voltages(*at))
        or trial.first(hidden.loads(*at))
        or trial.first(places.strays(*at), _fits)  # if not, it is a whole branch that is misplaced
    )


def _fits(sketch: Sketch, state: Corrections) -> bool:
    return not misfit.findings(sketch)


def _repairs(state: Corrections) -> list[Finding]:
    return [finding for kind in (signs, shifts, stuck, phases, places, hidden) for finding in kind.findings(state)]


def _doubts(sketch: Sketch, state: Corrections) -> list[Finding]:
    """What is left after the repairs. Each of these would bring the later ones with it, so only the first is named."""
    return (
        scale.of_meters(state)
        or scale.of_feeder(sketch)
        or signs.doubts(sketch)
        or quality.coarse_voltages(sketch)
        or ([] if state.hidden else misfit.findings(sketch))
    )

"""Fit, look for a mistake, repair it, and look again."""

from dataclasses import replace
from functools import reduce
from itertools import chain

import numpy as np

from ...findings import Finding, ImpidError
from ..effects import EFFECTS
from ..inference.fit import Fit
from ..measurement.meters import NO_PHASE
from ..measurement.model import Model
from ..measurement.noise import MOST_METER_POWER_NOISE
from . import (
    changes,
    grouping,
    lengths,
    outages,
    phases,
    places,
    quality,
    scale,
    shifts,
    signs,
    stuck,
    thresholds,
    unmetered,
)
from .corrections import Corrections
from .residuals import Residuals
from .score import ScoreTest
from .trials import Regress, Trial
from .verdicts import Kind, RefusalError, Verdict
from .wording import KEPT, NOT_PROVEN, TURNED_OFF, finding

MOST_REPAIRS = 12
MOST_FLEXIBLE = 3  # passes after such a repair; what is still amiss then is the net, and no single meter
EASED = 0.75  # of the squared residuals, as when one of four equal mistakes is repaired


def screen(model: Model, regress: Regress, repair: bool = True) -> tuple[Fit, list[Finding]]:
    """The fit of the readings, repaired where that is proven. Raises `ImpidError` if the feeder can have no estimate.

    Without `repair`, the same mistakes are named, but the fit is of the readings as given.
    """
    state, instead = Corrections.none(model), "" if repair else TURNED_OFF
    try:
        scale.before_fit(model)
        model, of_outages = outages.left_out(model)
        model, of_zeros = quality.zeros_as_missing(model, regress)
        state = stuck.before_fit(Corrections.none(model))
        trial, suspected = _repaired(_first_trial(state, regress))
        trial = trial.whole()
        state = scale.as_fitted(trial.state, trial.residuals.fit)
        doubts = [*_factor_on_all(trial), *quality.coarse_voltages(trial.residuals)]
        doubts += [] if suspected else signs.doubts(trial.residuals)
        trial, of_effects = _reviewed(trial if repair else _as_given(trial))
    except (RefusalError, ImpidError) as error:
        causes = error.findings if isinstance(error, ImpidError) else [finding(model, error.verdict)]
        raise ImpidError(*causes, *(finding(model, verdict, instead) for verdict in _verdicts(state))) from None

    # A factor on all lines, a wrong tree, or a fit that has not settled would make many lengths look wrong
    explained = trial.misfit or any(verdict.kind == Kind.POSSIBLE_FACTOR for verdict in doubts)
    explained = explained or not trial.residuals.fit.converged
    freed, of_lengths = (trial.residuals.model, []) if explained else lengths.far_off(trial.residuals)
    changed = {line for change in state.changes for line in change.lines}  # their cause is known
    of_lengths = [verdict for verdict in of_lengths if not changed.issuperset(verdict.lines)]
    without = trial.on(freed) if repair else None
    fit = (trial := without or trial).residuals.fit
    return fit, [
        *(finding(model, verdict, instead) for verdict in _verdicts(state)),
        *(finding(model, verdict, instead or NOT_PROVEN) for verdict in suspected),
        *(finding(model, verdict, "" if without else instead or KEPT) for verdict in of_lengths),
        *(finding(fit.model, verdict) for verdict in (*doubts, trial.misfit, *of_zeros, *of_outages) if verdict),
        *(finding(fit.model, verdict) for verdict in quality.spikes(fit)),
        *of_effects,
    ]


def _factor_on_all(trial: Trial) -> list[Verdict]:
    """One line that is far off can carry the feeder's total with it, so a factor has to show without that line."""
    freed, far_off = lengths.far_off(trial.residuals)
    chains = {freed.feeder.chain[line] for verdict in far_off for line in verdict.lines}
    lone = len(chains) == 1 < freed.seen.sum() / 2 and not trial.misfit
    return scale.of_the_feeder(((lone and trial.on(freed)) or trial).residuals, bool(trial.misfit))


def _reviewed(trial: Trial) -> tuple[Trial, list[Finding]]:
    findings: list[Finding] = []
    for effect in EFFECTS:
        model, found = effect.review(trial.residuals.fit)
        if not found and trial.misfit:  # any test fires then, and the effect would only take up that misfit
            continue
        if (revised := trial.on(model)) is not None:
            trial, findings = revised, findings + found
    return trial, findings


def _first_trial(state: Corrections, regress: Regress) -> Trial:
    model = state.model(state.rows) if state.stuck_voltage else state.given
    try:
        return Trial(state, state.rows, Residuals(regress(model)), regress)
    except ImpidError as error:
        if error.findings[0].code == "scale_mismatch":
            scale.before_fit(model, diverged=True)
        raise


def _repaired(trial: Trial) -> tuple[Trial, list[Verdict]]:
    """With all repairs that are proven; and the verdict of one that is not, which ends the search."""
    firm, suspected, flexible = trial, [], 0
    for _ in range(MOST_REPAIRS):
        if flexible == MOST_FLEXIBLE or (better := _next_repair(trial)) is None:
            break
        if not better.proven:
            known = _verdicts(trial.state)
            suspected = [reduce(Verdict.beyond, known, new) for new in _verdicts(better.state) if new not in known]
            suspected *= not _is_flexible(better.state) or _leaves_nothing(better)
            break
        trial = better
        firm, flexible = (firm, flexible + 1) if _is_flexible(trial.state) else (trial, 0)
    return (trial, suspected) if trial is firm or _leaves_nothing(trial) else (firm, [])


def _is_flexible(state: Corrections) -> bool:
    """Whatever is wrong, some other place for a meter or some further load tends to help."""
    return bool(state.swapped.any() or state.moved or state.unmetered)


def _leaves_nothing(trial: Trial) -> bool:
    return trial.residuals.power_noise < MOST_METER_POWER_NOISE and not trial.misfit


def _is_in_order(trial: Trial) -> bool:
    """Whether nothing is left, not even a ground for a refusal."""
    try:
        scale.after_fit(trial.residuals)
        return _leaves_nothing(trial) and not (
            scale.of_the_feeder(trial.residuals, misfits=False) or lengths.far_off(trial.residuals)[1]
        )
    except RefusalError:
        return False


def _next_repair(trial: Trial) -> Trial | None:
    """Mistakes of the whole feeder come first, since they make every single meter look wrong."""
    at = trial.residuals, trial.state
    try:
        scale.after_fit(trial.residuals)
    except RefusalError:
        if better := trial.first(places.odd_voltages(trial), _is_in_order):
            return better
        raise
    if better := trial.first(stuck.voltages(*at, beyond_doubt=True)):
        return better
    if better := trial.best(chain(signs.on_all_meters(*at), shifts.on_all_meters(*at), phases.reversed_rotation(*at))):
        return better
    grouping.none_given(trial.residuals)
    if better := phases.inferred(trial) or trial.best(phases.wrong_labels(*at)):
        return better
    if len(trial.residuals.rows) < thresholds.LEAST_SNAPSHOTS:
        return None
    return changes.after_a_change(trial) or _of_single_meters(trial)


def _of_single_meters(trial: Trial) -> Trial | None:
    """All explanations compete, since each can do a part of another's work."""
    at, loads = (trial.residuals, trial.state), (ScoreTest.of_loads(trial.residuals), trial.state)

    def convincing(rival: Trial) -> bool:
        """Whatever is wrong, some repair helps a little. It has to explain all that is amiss, or much of it."""
        eased = rival.residuals.mean_squares.sum() < EASED * trial.residuals.mean_squares.sum()
        return (eased or _leaves_nothing(rival)) and places.are_settled(rival)

    rivals = signs.on_some_meters(*loads), shifts.on_some_meters(*loads), scale.on_one_meter(*loads)
    return (
        trial.best(trial.promising(chain(*rivals, unmetered.loads(*at), places.swaps(trial))), convincing)
        or trial.first(stuck.voltages(*at))
        or trial.first(places.strays(trial), _leaves_nothing)  # if not, it is a whole branch that is misplaced
        or trial.first(places.odd_voltages(trial) if places.could_be_one_meter(trial) else (), _is_in_order)
    )


def _as_given(trial: Trial) -> Trial:
    """Without the repairs. A phase that was inferred is none, since it replaces nothing."""
    given = trial.state.given
    inferred = np.where(given.meters.phase == NO_PHASE, trial.state.phase, given.meters.phase)
    state = replace(Corrections.none(given), phase=inferred)
    return trial if _verdicts(state) == _verdicts(trial.state) else Trial.of(state, trial.regress, state.rows)


def _verdicts(state: Corrections) -> list[Verdict]:
    kinds = signs, shifts, stuck, phases, places, scale, unmetered
    return [*state.changes, *(verdict for kind in kinds for verdict in kind.verdicts(state))]

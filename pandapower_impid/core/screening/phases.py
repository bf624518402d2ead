"""Phase labels that are wrong or missing."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..measurement.meters import NO_PHASE
from . import grouping
from .corrections import Corrections
from .residuals import Residuals
from .score import ScoreTest
from .thresholds import DOUBT, RANGE, REPAIR, SLACK, SUSPICION
from .trials import Trial
from .verdicts import Kind, Verdict

LEAST_RATIO = 1.05  # of the squared residuals on the present phase to those on a better one


def wrong_labels(residuals: Residuals, state: Corrections) -> Iterator[Corrections]:
    """Columns on one phase whose voltage follows another, or whose power shows on another."""
    if residuals.model.feeder.n_phases == 1:
        return
    meters = state.given.meters
    views = [view(residuals, state) for view in (_by_voltage, _by_pattern, _by_power)]
    for phase in np.unique(views, axis=0):
        wrong = (phase != state.phase) & (state.phase != NO_PHASE) & (phase != NO_PHASE)
        for column in np.flatnonzero(wrong):
            # The wires of one meter can be exchanged, but cannot share a phase
            wires = (meters.bus == meters.bus[column]) & (meters.name == meters.name[column]) & (phase != NO_PHASE)
            wrong[column] = len(set(phase[wires])) == wires.sum()
        if wrong.any():
            yield state.changed(wrong, phase=phase[wrong])


def reversed_rotation(residuals: Residuals, state: Corrections) -> Iterator[Corrections]:
    """Two phases exchanged on all meters: a load then lifts the wrong one of the other two phases more."""
    model, given = residuals.model, state.given.meters
    if model.feeder.n_phases == 1 or len(set(state.phase[given.loaded]) - {NO_PHASE}) < 2:
        return
    mirrored = np.where(model.meters.phase == NO_PHASE, NO_PHASE, -model.meters.phase % 3)
    other = replace(model, meters=replace(model.meters, phase=mirrored)).sensitivity(residuals.chain_ohm)
    scores = ScoreTest(residuals, (residuals.sensitivity - other)[None])(residuals.trusted_power)
    negative = residuals.estimables.reactance.negative[-1]
    if (scores.sigmas[0] > SUSPICION and scores.amount[0] > 0.3) or negative > DOUBT:
        customers = set(given.phase[given.loaded]) - {NO_PHASE}
        # Where the labels tie one phase at most, it is the inferred ones that turn
        columns = (state.phase != NO_PHASE) & (given.phase == NO_PHASE if len(customers) < 2 else True)
        kept = min(customers) if len(customers) == 1 else 0
        yield state.changed(columns, phase=(2 * kept - state.phase[columns]) % 3)


def inferred(trial: Trial) -> Trial | None:
    """With a phase for the columns without a label whose voltage follows one, and not the mean of the three."""
    residuals, state, model = trial.residuals, trial.state, trial.residuals.model
    unlabelled = np.isin(np.arange(len(state.phase)), state.given.sensors) & (state.given.meters.phase == NO_PHASE)
    if model.feeder.n_phases == 1 or not unlabelled.any():
        return None
    phase, untouched = _by_voltage(residuals, state), (state.phase[unlabelled] == NO_PHASE).all()
    if untouched and 4 * unlabelled.sum() > len(model.sensors):
        # So many unknown imbalances leave the fit no phase voltages to compare with
        groups = grouping.from_labels(residuals)
        if grouping.on_phases(residuals, groups, unlabelled[model.sensors]):
            phase[model.sensors] = groups
        elif together := _on_one_phase(trial, np.flatnonzero(unlabelled)):
            return together
    changed = unlabelled & (phase != state.phase) & ((state.phase == NO_PHASE) | (phase == NO_PHASE))
    return trial.under(state.changed(changed, phase=phase[changed])) if changed.any() else None


def _on_one_phase(trial: Trial, unlabelled: Ints) -> Trial | None:
    """All on the one phase that the labels name. Three-phase customers would fit nearly as well on a sixth of the
    impedances, but their voltages differ from that phase's, or that sixth is less than any cable has."""
    named = set(trial.state.phase[trial.residuals.model.sensors]) - {NO_PHASE}
    if len(named) != 1 or not (together := trial.under(trial.state.changed(unlabelled, phase=min(named)))):
        return None
    residuals, labelled = together.residuals, ~np.isin(together.residuals.model.sensors, unlabelled)
    noise = np.maximum(residuals.fit.noise.voltage, residuals.resolution)
    alike = np.median(noise[labelled]) < 2 * noise[~labelled].max()
    return together if alike and residuals.estimables.apparent.factors(RANGE)[1][-1] > 1 / SLACK else None


def verdicts(state: Corrections) -> list[Verdict]:
    given = state.given.meters.phase
    changed = (state.phase != given) & ~state.swapped
    wrong = np.flatnonzero(changed & (given != NO_PHASE))
    found = (
        Verdict.of(Kind.WRONG_PHASE, wrong, phases=tuple(state.phase[wrong])),
        Verdict.of(Kind.INFERRED_PHASE, np.flatnonzero(changed & (given == NO_PHASE))),
    )
    return [verdict for verdict in found if verdict.columns]


def _by_voltage(residuals: Residuals, state: Corrections) -> Ints:
    """(C,) the phase that each voltage follows, if clearly better than its present one. Its own power is left free."""
    columns = residuals.model.sensors
    levels, left = residuals.voltages_at(residuals.model.meters.node[columns], residuals.fit.chain_ohm)
    left += residuals.values + residuals.predicted
    left -= levels
    unlabelled = state.given.meters.phase[columns] == NO_PHASE
    squares = np.full((4, len(columns)), np.inf)
    for phase, series in enumerate([*left, left.mean(0)] if unlabelled.any() else left):
        squares[phase] = residuals.beyond_own_power(series)[0, 0]
    squares[NO_PHASE, ~unlabelled] = np.inf
    return _clearly_best(residuals, state, squares)


def _by_pattern(residuals: Residuals, state: Corrections) -> Ints:
    """(C,) the same, but against the drops of typical cables, to any scale.

    Near the root, a few wrong labels can bend the fitted impedances until they fit.
    """
    model, columns = residuals.model, residuals.model.sensors
    if model.meters.node[columns].all():  # without a meter at the root, the levels suit only the fitted drops
        return state.phase
    levels, drops = residuals.voltages_at(model.meters.node[columns], model.feeder.typical_ohm)
    read, squares = residuals.values + residuals.predicted, np.full((4, len(columns)), np.inf)
    for phase in range(3):
        (whole, shared), (_, of_drop) = residuals.beyond_own_power(read - levels[phase], drops[phase])
        squares[phase] = whole - shared**2 / (of_drop + len(read) * 1e-20)
    squares[NO_PHASE, state.phase[columns] == NO_PHASE] = 0
    return _clearly_best(residuals, state, squares)


def _clearly_best(residuals: Residuals, state: Corrections, squares: Floats) -> Ints:
    """(C,) from the (4, M) squared residuals on each phase, and last on NO_PHASE."""
    columns, phase = residuals.model.sensors, state.phase.copy()
    squares = squares.clip(0) + len(residuals.rows) * residuals.resolution**2
    sensed = residuals.model.sensor_terminals.share.any(0)
    squares[~np.r_[sensed, sensed.all()]] = np.inf  # no sensor tells the level there
    ratio = squares[phase[columns], np.arange(len(columns))] / squares.min(0)
    clear = (ratio > LEAST_RATIO) & ((residuals.sound.sum(0) - 4) * np.log(ratio) / 2 > REPAIR)
    phase[columns[clear]] = np.array([0, 1, 2, NO_PHASE])[squares.argmin(0)[clear]]
    return phase


def _by_power(residuals: Residuals, state: Corrections) -> Ints:
    """(C,) for single-phase meters without a voltage, the phase on which the other meters see their power."""
    model, phase, columns = residuals.model, state.phase.copy(), residuals.model.load_columns
    blind = residuals.metered & ~np.isin(columns, model.sensors) & (model.meters.phase[columns] != NO_PHASE)
    if not len(loads := np.flatnonzero(blind)):
        return phase
    columns, each = columns[loads], np.arange(len(loads))
    drops, best = residuals.loads_at(model.meters.node[columns]), np.full(len(loads), SUSPICION)
    series = residuals.trusted_power[:, (2 * loads[:, None] + np.arange(2)).ravel()]
    for turned in ((state.phase[columns] + turn) % 3 for turn in (1, 2)):
        scores = ScoreTest(residuals, drops[state.phase[columns], each] - drops[turned, each])(series)
        better = (scores.amount > 0.6) & (scores.sigmas > best)
        phase[columns[better]], best[better] = turned[better], scores.sigmas[better]
    return phase

"""Phase labels that are wrong or missing."""

from collections.abc import Iterator

import numpy as np

from ...findings import Finding, listing
from ..arrays import Floats, Ints
from ..measurement.meters import NO_PHASE
from . import grouping
from .corrections import Corrections, phase_name
from .probe import Probe
from .series import unexplained
from .sketch import Sketch

LEAST_GAIN = 12.0  # log-likelihood
LEAST_RATIO = 1.05  # of the squared residuals on the present phase to those on a better one
SIGMAS = 6.0


def wrong_labels(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """Columns on one phase whose voltage follows another, or whose power shows on another."""
    if sketch.model.feeder.n_phases == 1:
        return
    meters = state.given.meters
    views = [_by_voltage(sketch, state), _by_pattern(sketch, state), _by_power(sketch, state)]
    for phase in np.unique(views, axis=0):
        wrong = (phase != state.phase) & (state.phase != NO_PHASE) & (phase != NO_PHASE)
        for column in np.flatnonzero(wrong):
            # The wires of one meter can be exchanged, but cannot share a phase
            wires = (meters.bus == meters.bus[column]) & (meters.name == meters.name[column]) & (phase != NO_PHASE)
            wrong[column] = len(set(phase[wires])) == wires.sum()
        if wrong.any():
            yield state.changed(wrong, phase=phase[wrong])


def reversed_rotation(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """Two phases exchanged on all meters: a load then lifts the wrong one of the other two phases more."""
    model, given = sketch.model, state.given.meters
    if model.feeder.n_phases == 1:
        return
    labels = model.meters.phase[np.repeat(model.load_columns, 2)]
    mirror = (2 * labels[:, None] - np.arange(3)) % 3
    flows = np.take_along_axis(sketch.unit_flows, mirror[:, :, None, None], axis=1)
    change = (sketch.sensitivity - model.drops(flows, sketch.chain_ohm)) * (labels != NO_PHASE)[:, None]
    pattern = sketch.power @ change
    score, response = np.vdot(pattern, sketch.weighted), np.vdot(pattern, pattern @ sketch.precision)
    if score > max(SIGMAS * np.sqrt(response), 0.1 * response) or sketch.gauges.reactance.negative[-1] > SIGMAS / 2:
        customers = set(given.phase[given.loaded]) - {NO_PHASE}
        # Where the labels tie one phase at most, it is the inferred ones that turn
        columns = (state.phase != NO_PHASE) & (given.phase == NO_PHASE if len(customers) < 2 else True)
        for kept in customers if len(customers) == 1 else [0]:
            yield state.changed(columns, phase=(2 * kept - state.phase[columns]) % 3)


def missing_labels(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """Columns without a label whose voltage follows one phase, and not the mean of the three, or the reverse."""
    model, given = sketch.model, state.given
    unlabelled = np.isin(np.arange(len(state.phase)), given.sensors) & (given.meters.phase == NO_PHASE)
    if model.feeder.n_phases == 1 or not unlabelled.any():
        return
    phase = _by_voltage(sketch, state)
    untouched = (state.phase[unlabelled] == NO_PHASE).all()
    if untouched and 4 * unlabelled.sum() > len(model.sensors):
        # So many unknown imbalances leave the fit no phase voltages to compare with
        groups = grouping.from_labels(sketch)
        if grouping.on_phases(sketch, groups, unlabelled[model.sensors]):
            phase[model.sensors] = groups
    if (changed := unlabelled & (phase != state.phase) & ((state.phase == NO_PHASE) | (phase == NO_PHASE))).any():
        yield state.changed(changed, phase=phase[changed])


def findings(state: Corrections) -> list[Finding]:
    meters = state.given.meters
    changed = (state.phase != meters.phase) & ~state.swapped
    wrong, inferred = (np.flatnonzero(changed & (side == (meters.phase == NO_PHASE))) for side in (False, True))
    moves = [f"{meters.bus[c]} from {phase_name(meters.phase[c])} to {phase_name(state.phase[c])}" for c in wrong]
    return [
        *state.finding(
            "wrong_phase",
            "warning",
            f"The readings of {{meters}} fit another phase than the recorded one, and that was used: "
            f"{listing('bus', moves)}. Correct the records from the column phase of result.meters.",
            wrong,
        ),
        *state.finding(
            "inferred_phase",
            "info",
            "No phase is given for {meters}, but the voltage is that of a single phase, which was used. The column "
            "phase of result.meters has it.",
            inferred,
        ),
    ]


def _by_voltage(sketch: Sketch, state: Corrections) -> Ints:
    """(C,) the phase that each voltage follows, if clearly better than its present one. Its own power is left free."""
    columns, sound = sketch.model.sensors, sketch.sound
    fitted = sketch.node_voltages[:, :, sketch.model.meters.node[columns]]
    read, power = sketch.residual + sketch.predicted, sketch.own_power(columns)
    unlabelled = state.given.meters.phase[columns] == NO_PHASE
    squares = np.full((4, len(columns)), np.inf)  # the last row is that of NO_PHASE
    for phase, voltage in enumerate([*fitted, *[sum(fitted) / 3] * int(unlabelled.any())]):
        squares[phase] = unexplained(read - voltage, power, sound) + len(read) * sketch.resolution**2
    squares[NO_PHASE, ~unlabelled] = np.inf
    return _clearly_best(sketch, state, squares)


def _by_pattern(sketch: Sketch, state: Corrections) -> Ints:
    """(C,) the same, but against the drops of typical cables, to any scale.

    Near the root, a few wrong labels can bend the fitted impedances until they fit.
    """
    columns, fit = sketch.model.sensors, sketch.fit
    nodes, typical = sketch.model.meters.node[columns], fit.prior.mean.reshape(fit.chain_ohm.shape)
    read, power = sketch.residual + sketch.predicted, sketch.own_power(columns)
    squares = np.full((4, len(columns)), np.inf)
    for phase, (level, drop) in enumerate(zip(sketch.levels(nodes), sketch.drops(nodes, typical), strict=True)):
        regressors = np.concatenate([power, drop[..., None]], axis=2)
        squares[phase] = unexplained(read - level, regressors, sketch.sound) + len(read) * sketch.resolution**2
    squares[NO_PHASE] = np.where(state.phase[columns] == NO_PHASE, squares.min(0) / 2, np.inf)
    return _clearly_best(sketch, state, squares)


def _clearly_best(sketch: Sketch, state: Corrections, squares: Floats) -> Ints:
    """(C,) from the (4, M) squared residuals on each phase, and last on NO_PHASE."""
    columns, phase = sketch.model.sensors, state.phase.copy()
    ratio = squares[phase[columns], np.arange(len(columns))] / squares.min(0)
    clear = (ratio > LEAST_RATIO) & ((sketch.sound.sum(0) - 4) * np.log(ratio) / 2 > LEAST_GAIN)
    phase[columns[clear]] = np.array([0, 1, 2, NO_PHASE])[squares.argmin(0)[clear]]
    return phase


def _by_power(sketch: Sketch, state: Corrections) -> Ints:
    """(C,) for single-phase meters without a voltage, the phase on which the other meters see their power."""
    model, phase = sketch.model, state.phase.copy()
    columns = model.load_columns
    loads = np.flatnonzero(~np.isin(columns, model.sensors) & (model.meters.phase[columns] != NO_PHASE))
    loads = loads[columns[loads] < len(phase)]
    if not len(loads):
        return phase
    parts = (2 * loads[:, None] + np.arange(2)).ravel()
    best = np.full(len(loads), SIGMAS)
    for turn in (1, 2):
        turned = model.drops(np.roll(sketch.unit_flows[parts], turn, axis=1), sketch.chain_ohm)
        probe = Probe(sketch, (sketch.sensitivity[parts] - turned).reshape(len(loads), 2, -1))
        scores = probe.test((sketch.power * sketch.read)[:, parts])
        better = (scores.amount > 0.6) & (scores.sigmas > best)
        phase[columns[loads[better]]] = (state.phase[columns[loads[better]]] + turn) % 3
        best[better] = scores.sigmas[better]
    return phase

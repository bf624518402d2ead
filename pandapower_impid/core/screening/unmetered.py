"""Power that flows but is not read: a load that the net lacks, or a meter whose power is stuck."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..measurement.meters import NO_PHASE
from ..measurement.rounding import shared_rounding
from .corrections import Corrections
from .residuals import Residuals
from .stuck import LEAST_RUN, runs
from .thresholds import METER_NOISE, SMALL_LOAD, SUSPICION
from .verdicts import Kind, Verdict

LEAST_EXCESS = 0.2  # scatter beyond the expected, which the noise model's own errors may reach
MOST_METERED = 0.8  # share of an unmetered load's variation that the metered ones may explain
LEAST_LASTING = 0.15  # correlation of a load with its next reading
MOST_LOADS = 3


def loads(residuals: Residuals, state: Corrections) -> Iterator[Corrections]:
    """The residuals scatter along the voltage pattern of a load at one node."""
    nodes = np.arange(residuals.model.feeder.n_chains + 1)
    directions = residuals.loads_at(nodes)[:, :, 0]
    directions = np.vstack([*directions, *[directions.mean(0)] * (len(directions) > 1)])  # each phase, and then all
    information = (directions @ residuals.precision * directions).sum(1)
    shows = information > 1e-8 * np.abs(directions**2 @ np.diag(residuals.precision))
    units = directions / np.sqrt(np.where(shows, information, np.inf))[:, None]
    scatter = residuals.weighted.T @ residuals.weighted / len(residuals.rows)
    excess = (units @ scatter * units).sum(1) - 1
    place = int(excess.argmax())

    # The learned noise may be the load in disguise, so it is held against what sound readings can have
    weights, pull = units[place] @ residuals.precision, residuals.weighted @ units[place]
    sound = _sound_variance(residuals, weights)
    if pull.var() <= sound * (1 + LEAST_EXCESS + SUSPICION * np.sqrt(2 / len(pull))):
        return
    # Neighbours round alike, which looks like a faint load but does not last
    if pull.var() < 3 * sound and pull[1:] @ pull[:-1] / len(pull) < LEAST_LASTING * (pull.var() - sound):
        return
    size_mw = np.sqrt((pull.var() - sound) / information[place])
    typical_mw = np.median(residuals.power[:, ::2].std(0)[residuals.metered])
    if size_mw < SMALL_LOAD * typical_mw or _is_metered(residuals, pull, sound):
        return
    if stuck := list(_stuck_powers(residuals, state, units, excess)):
        yield from stuck
    elif len(state.unmetered) < MOST_LOADS:
        kind, node = divmod(place, len(nodes))
        phase = kind if kind < 3 and len(units) > len(nodes) else NO_PHASE
        yield replace(state, unmetered=(*state.unmetered, (node, phase, size_mw)))


def verdicts(state: Corrections) -> list[Verdict]:
    feeder, found = state.given.feeder, []
    # The voltages of one phase cannot tell a small load on it from a large one on another
    sensed = len(set(state.phase[state.given.sensors]) - {NO_PHASE}) == 3
    around: set[int] = set()
    for node, phase, size_mw in state.unmetered:
        # A load between two nodes shows as one at each
        if not (ends := {node, feeder.upstream[node - 1]}) & around:
            lines = np.flatnonzero((feeder.chain == node - 1) | (feeder.upstream[feeder.chain] == node))
            on = phase if sensed else NO_PHASE
            found.append(Verdict.of(Kind.UNMETERED_LOAD, state.nearest(node), lines, phase=on, kw=1e3 * size_mw))
        around |= ends
    return found


def _stuck_powers(residuals: Residuals, state: Corrections, units: Floats, excess: Floats) -> Iterator[Corrections]:
    """The meters at whose place the scatter is nearly as large, and arises while their power stands still."""
    meters, time, nodes = residuals.model.meters, state.timeline.time, residuals.model.feeder.n_chains + 1
    for column in np.flatnonzero(state.given.meters.loaded).tolist():
        place = (meters.phase[column] * nodes + meters.node[column]) % len(units)
        if excess[place] < 0.6 * excess.max():
            continue
        stretches = list(runs(state.given.meters.p_mw[:, column], max(LEAST_RUN, len(time) // 10)))
        still = np.isin(residuals.timeline.time, time[np.concatenate([np.zeros(0, int), *stretches])])
        squares = (residuals.weighted @ units[place]) ** 2 - 1
        stuck = tuple((column, time[run[0]], time[run[-1]]) for run in stretches)
        during, otherwise = (squares[part].sum() / max(part.sum(), 1) for part in (still, ~still))
        if still.any() and otherwise < 0.2 * during and not set(stuck) <= set(state.stuck_power):
            yield replace(state, stuck_power=(*state.stuck_power, *stuck))


def _sound_variance(residuals: Residuals, weights: Floats) -> float:
    """Of a weighted sum of the residuals: from noise, rounding, timing, assumed power factors and known customers."""
    fit, readings = residuals.fit, residuals.fit.readings
    errors = np.hypot(residuals.power_error, METER_NOISE) * np.repeat(readings.rms[::2], 2)
    unread = readings.unread | ~np.repeat(residuals.model.of_customers, 2)
    errors = np.where(unread, 2 * readings.prior.spread, errors) * (residuals.sensitivity @ weights)
    predicted = np.nan_to_num(residuals.vm_pu - residuals.excerpt(fit.residual))
    rounding = shared_rounding(predicted, readings.step_pu, fit.noise.voltage)
    return float(weights**2 @ fit.noise.voltage**2 + errors @ errors + 2 * abs(weights @ rounding @ weights))


def _is_metered(residuals: Residuals, pull: Floats, sound: float) -> bool:
    """Whether the power that shows is that of the meters, which then are misplaced or misread."""
    powers = residuals.power[:, ::2][:, residuals.metered]
    if (freedom := len(pull) - powers.shape[1] - 1) < LEAST_RUN:
        return False
    left = pull - powers @ np.linalg.lstsq(powers, pull, rcond=1e-9)[0]
    return bool(left @ left / freedom - sound < (1 - MOST_METERED) * (pull.var() - sound))

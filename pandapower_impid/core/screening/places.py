"""Meters that are not where the readings say: two swapped, or one on the wrong bus."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ..measurement.meters import NO_PHASE
from .corrections import Corrections
from .residuals import Residuals
from .thresholds import RANGE, REPAIR, SUSPICION
from .trials import Trial
from .verdicts import Kind, Verdict

MOST_SUSPECTS = 6
MOST_PAIRS = 4
MOST_DISPLACED = 4  # two pairs that are swapped; more come from a wrong net
LEAST_SENSORS = 5  # among fewer, the rest fit whichever one is left out


class Place(NamedTuple):
    """Where a sensor's voltage fits best."""

    gain: float  # in log-likelihood
    sensor: int
    node: int
    phase: int


def swaps(trial: Trial) -> Iterator[Corrections]:
    """Two meters' readings, or only their voltages, or only their powers."""
    residuals, state, model = trial.residuals, trial.state, trial.residuals.model
    displaced = _displaced(residuals)
    if not (len(displaced) > 1 or trial.misfit) or len(displaced) > MOST_DISPLACED:
        return
    nodes, phase = model.meters.node[model.sensors], state.phase.copy()
    for place in displaced:
        column = model.sensors[place.sensor]
        phase[column] = phase[column] if phase[column] == NO_PHASE or model.feeder.n_phases == 1 else place.phase
    candidates = [*combinations([place.sensor for place in displaced[:3]], 2), *_crossed(residuals)]
    pairs = dict.fromkeys(tuple(sorted(pair)) for pair in candidates if nodes[pair[0]] != nodes[pair[1]])
    pairs = {pair: None for pair in pairs if not model.meters.stands_for[model.sensors[list(pair)]].any()}
    for what, pair in product(("readings", "voltages", "powers"), list(pairs)[:MOST_PAIRS]):
        columns = model.sensors[list(pair)]
        other = columns[::-1]
        changes = {"place_of": state.place_of[other]} if what != "voltages" else {}
        changes |= {"voltage_from": state.voltage_from[other]} if what != "readings" else {}
        yield state.changed(columns, phase=phase[columns if what == "readings" else other], **changes)


def strays(trial: Trial) -> Iterator[Corrections]:
    """The voltage that gains most from another place, if it spoils the fit and does so in each half of the series."""
    model = trial.residuals.model
    if len(model.sensors) <= 3 or not could_be_one_meter(trial):
        return
    for _, sensor, node, _ in _displaced(trial.residuals)[:1]:
        column = model.sensors[sensor]
        halves = (trial.under(trial.state, half) for half in np.array_split(trial.rows, 2))
        if model.meters.loaded[column] and all(half and column in _strayed(half.residuals) for half in halves):
            yield replace(trial.state, moved=(*trial.state.moved, (column, node)))


def odd_voltages(trial: Trial) -> Iterator[Corrections]:
    """Without one of the voltages that fit worst, or that follow their own power least as the library says."""
    residuals, model = trial.residuals, trial.residuals.model
    if len(model.sensors) < LEAST_SENSORS or trial.state.odd_voltage:
        return
    own = model.meters.node[model.sensors] - 1
    below = np.where(own < 0, 0, residuals.estimables.apparent.negative[own])
    worst = [*np.argsort(-below)[: min(2, np.count_nonzero(below > RANGE))], *np.argsort(-residuals.mean_squares)[:2]]
    for sensor in dict.fromkeys(worst):
        if not model.meters.stands_for[model.sensors[sensor]]:
            yield replace(trial.state, odd_voltage=(int(model.sensors[sensor]),))


def could_be_one_meter(trial: Trial) -> bool:
    """Whether the misfit may come from a single voltage. That can draw a neighbour or two after it, but no more."""
    return bool(trial.misfit) and len(_displaced(trial.residuals)) < MOST_DISPLACED


def are_settled(trial: Trial) -> bool:
    """Whether swapped and rescaled meters now fit their places: either helps a misplaced meter too, a little."""
    touched = np.flatnonzero(trial.state.swapped | trial.state.rescaled)
    return not len(touched) or not np.isin(_strayed(trial.residuals), touched).any()


def verdicts(state: Corrections) -> list[Verdict]:
    own = np.arange(len(state.phase))
    moved, crossed = state.place_of != own, state.voltage_from != own
    found = [Verdict.of(Kind.WRONG_BUS, [stray], near=tuple(state.nearest(node))) for stray, node in state.moved]
    found += [Verdict.of(Kind.ODD_VOLTAGE, [column]) for column in state.odd_voltage]
    for columns, what in ((moved & ~crossed, "readings"), (crossed & ~moved, "voltages"), (moved & crossed, "powers")):
        partner = state.voltage_from if what == "voltages" else state.place_of
        found += [Verdict.of(Kind.SWAP, [c, partner[c]], quantity=what) for c in own[columns & (own < partner)]]
    return found


def _strayed(residuals: Residuals) -> list[int]:
    return [residuals.model.sensors[place.sensor] for place in _displaced(residuals)]


def _displaced(residuals: Residuals) -> list[Place]:
    """The sensors that fit another node clearly better than their own, the clearest first. Their power is left free."""
    model, count = residuals.model, residuals.sound.sum(0).clip(1)
    squares = np.maximum(residuals.mean_squares, residuals.resolution**2)
    ratio = squares / np.quantile(squares, 0.4)
    ratio *= model.meters.stands_for[model.sensors] == 0
    worst = np.argsort(-ratio)[:MOST_SUSPECTS]
    if not len(worst := worst[ratio[worst] > 1 + RANGE * np.sqrt(2 / count[worst])]):
        return []
    voltages, found = (
        np.subtract(*residuals.voltages_at(np.arange(len(model.feeder.path)), residuals.fit.chain_ohm)),
        [],
    )
    for sensor in worst.tolist():
        sound, residual = residuals.sound[:, sensor, None], residuals.values[:, sensor]
        basis = residuals.own_basis[:, :, sensor].T
        apart = ((residual + residuals.predicted[:, sensor])[:, None] - voltages) * sound
        floor = count[sensor] * residuals.resolution**2
        elsewhere = (np.einsum("ptn,ptn->pn", apart, apart) - ((basis.T @ apart) ** 2).sum(1)).clip(0) + floor
        here = residual @ residual - ((residual @ basis) ** 2).sum() + floor
        phase, node = divmod(int(elsewhere.argmin()), elsewhere.shape[1])
        gain = (count[sensor] - 3) * np.log(here / elsewhere.min()) / 2
        if gain > max(REPAIR, 0.02 * count[sensor]) and node != model.meters.node[model.sensors[sensor]]:
            found.append(Place(gain, sensor, node, phase))
    return sorted(found, reverse=True)


def _crossed(residuals: Residuals) -> list[tuple[int, ...]]:
    """The pair of which each voltage falls most clearly with the other's power, beyond the fit; and pairs of those
    that follow some power most clearly, since a few meters can bend the fit until it fits them."""
    model = residuals.model
    power = residuals.trusted_power[:, 2 * model.load_of[model.sensors]] * model.meters.loaded[model.sensors]
    unit = np.sqrt(np.outer((power**2).sum(0), np.diag(residuals.precision)).clip(1e-300))
    sigmas = -power.T @ residuals.weighted / unit
    mutual = np.minimum(sigmas, sigmas.T) * ~np.eye(len(sigmas), dtype=bool)
    worst = np.abs(sigmas).max(0)
    suspects = [sensor for sensor in np.argsort(-worst)[:3].tolist() if worst[sensor] > SUSPICION]
    return [*[divmod(int(mutual.argmax()), len(sigmas))] * int(mutual.max() > SUSPICION), *combinations(suspects, 2)]

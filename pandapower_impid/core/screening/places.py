"""Meters that are not where the readings say: two swapped, or one on the wrong bus."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from ...findings import Finding
from ..arrays import Floats, Ints
from ..measurement.meters import NO_PHASE
from . import misfit
from .corrections import Corrections, named
from .hidden import nearest_columns
from .series import centred, unexplained
from .sketch import Sketch

MOST_SUSPECTS = 6
MOST_PAIRS = 4
LEAST_GAIN = 15.0  # log-likelihood
LEAST_MISFIT = 0.03  # of the drops, and at most times: beside an unread load, one spike can seem to move a meter
SIGMAS = 5.0

Pair = tuple[tuple[int, int], ...]  # two sensors, each with the phase that its voltage fits at the other's place


def swaps(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """Two meters' readings, or only their voltages, or only their powers."""
    searches = _crossed_peaks, _crossed_powers, _crossed_places, _worst_pairs
    pairs = list(dict.fromkeys(pair for search in searches for pair in search(sketch)))[:MOST_PAIRS]
    for what, pair in product(("readings", "voltages", "powers"), pairs):
        sensors, phases = map(np.array, zip(*pair, strict=True))
        columns = sketch.model.sensors[sensors]
        changes = {"place_of": state.place_of[columns[::-1]]} if what != "voltages" else {}
        changes |= {"voltage_from": state.voltage_from[columns[::-1]]} if what != "readings" else {}
        phases = phases if what == "readings" else phases[::-1] if what == "voltages" else state.phase[columns[::-1]]
        yield state.changed(columns, phase=np.where(state.phase[columns] == NO_PHASE, NO_PHASE, phases), **changes)


def strays(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """The voltage that gains most from another place."""
    model = sketch.model
    for sensor, node in _displaced(sketch)[:1]:
        large = np.ptp(np.quantile(sketch.residual[:, sensor], [0.2, 0.8])) > LEAST_MISFIT * sketch.drop.std()
        if large and len(model.sensors) > 3 and model.meters.loaded[column := model.sensors[sensor]]:
            yield replace(state, moved=(*state.moved, (column, node)))


def settled(sketch: Sketch, state: Corrections) -> bool:
    """Whether the swapped and rescaled meters now fit their places: either helps a misplaced meter too, a little."""
    touched = np.flatnonzero(state.swapped | (np.abs(state.p_factor) != 1))
    return not len(touched) or not any(sketch.model.sensors[sensor] in touched for sensor, _ in _displaced(sketch))


def findings(state: Corrections) -> list[Finding]:
    own, found = np.arange(len(state.phase)), []
    moved, crossed = state.place_of != own, state.voltage_from != own
    for columns, what in ((moved & ~crossed, "readings"), (crossed & ~moved, "voltages"), (moved & crossed, "powers")):
        partner = state.voltage_from if what == "voltages" else state.place_of
        for column in np.flatnonzero(columns & (own < partner)):
            message = (
                f"The {what} of {{meters}} are swapped: each fits the other's bus. They were exchanged for this "
                "estimate. Correct the table that ties meters to buses."
            )
            found += state.finding("swapped_meters", "warning", message, [column, partner[column]])
    for stray, node in state.moved:
        message = (
            "The voltage of {meters} does not fit its bus, but a place near "
            f"{named(state.given.meters, nearest_columns(state, node))}. Its power was moved there and its voltage set "
            "aside. Correct its bus, or the line that connects the bus."
        )
        found += state.finding("wrong_bus", "warning", message, [stray])
    return found


def _displaced(sketch: Sketch) -> list[tuple[int, int]]:
    """The sensors that fit another node clearly better than their own, the clearest first, each with that node."""
    model, count = sketch.model, sketch.sound.sum(0).clip(1)
    squares = np.maximum(sketch.mean_squares, sketch.resolution**2)
    ratio = squares / np.quantile(squares, 0.4)
    worst = np.argsort(-ratio)[:MOST_SUSPECTS]
    found = []
    for sensor in worst[ratio[worst] > 1 + 4 * np.sqrt(2 / count[worst])]:
        sound, residual = sketch.sound[:, sensor, None], sketch.residual[:, sensor]
        own = np.column_stack([sketch.own_power(model.sensors[[sensor]])[:, 0], np.ones(len(sound))]) * sound
        basis, sizes, _ = np.linalg.svd(own, full_matrices=False)
        basis = basis[:, sizes > 1e-9 * sizes[0]]
        apart = (residual + sketch.predicted[:, sensor])[:, None] - sketch.node_voltages
        apart *= sound
        floor = count[sensor] * sketch.resolution**2
        elsewhere = (np.einsum("ptn,ptn->pn", apart, apart) - ((basis.T @ apart) ** 2).sum(1)).min(0).clip(0) + floor
        here = residual**2 @ sound[:, 0] - ((residual @ basis) ** 2).sum() + floor
        node = int(elsewhere.argmin())
        gain = (count[sensor] - 3) * np.log(here / elsewhere[node]) / 2
        if gain > max(LEAST_GAIN, 0.02 * count[sensor]) and node != model.meters.node[model.sensors[sensor]]:
            found.append((gain, int(sensor), node))
    return [(sensor, node) for _, sensor, node in sorted(found, reverse=True)]


def _crossed_places(sketch: Sketch) -> list[Pair]:
    """Pairs of which each voltage fits the other's place, whichever power goes with it; the clearest first."""
    model, pairs = sketch.model, []
    nodes, everyone = model.meters.node[model.sensors], np.arange(len(model.sensors))
    displaced = [sensor for sensor, _ in _displaced(sketch)]
    for sensor in displaced[:3]:
        same = np.full(len(nodes), sensor)
        powers = np.concatenate([sketch.own_power(model.sensors[at]) for at in (same, everyone)], axis=2)
        there, phase_there = _gains(sketch, same, nodes, powers)
        here, phase_here = _gains(sketch, everyone, nodes[same], powers)
        # Only a meter that fits its own place badly has much to gain, so the lesser gain tells the partner
        gain = np.minimum(here, there) * (nodes != nodes[sensor])
        partners = {int(gain.argmax())} if gain.max() > LEAST_GAIN / 3 else set()
        for other in partners | {other for other in displaced[:3] if nodes[other] != nodes[sensor]}:
            rank = (other in displaced, gain[other])
            pairs.append((rank, tuple(sorted([(sensor, phase_there[other]), (other, phase_here[other])]))))
    return [pair for _, pair in sorted(pairs, reverse=True)]


def _crossed_powers(sketch: Sketch) -> list[Pair]:
    """The pair of which each voltage falls most clearly with the other's power."""
    return _mutual_pair(sketch, _coupling(sketch), SIGMAS)


def _crossed_peaks(sketch: Sketch) -> list[Pair]:
    """A load lowers no voltage more than its own. That holds for any impedances, however a mistake has bent the fit."""
    model, power = sketch.model, sketch.power
    if len(power) < 2 * power.shape[1] or not misfit.findings(sketch):
        return []
    p, q = power[:, ::2], power[:, 1::2]
    slopes = np.linalg.lstsq(power, sketch.drop - sketch.residual, rcond=1e-6)[0]
    fall = slopes[::2] + slopes[1::2] * ((p * q).sum(0) / (p * p).sum(0).clip(1e-300))[:, None]
    fall = fall[model.load_of[model.sensors]] * model.meters.loaded[model.sensors, None]
    return _mutual_pair(sketch, fall - np.diag(fall)[:, None], 0)


def _mutual_pair(sketch: Sketch, score: Floats, least: float) -> list[Pair]:
    """The two sensors on different nodes whose (M, M) score is highest both ways, if it exceeds `least`."""
    model = sketch.model
    nodes = model.meters.node[model.sensors]
    mutual = np.minimum(score, score.T) * (nodes[:, None] != nodes)
    pair = sorted(divmod(int(mutual.argmax()), len(nodes)))
    phases = model.meters.phase[model.sensors[pair[::-1]]].clip(0)
    return [tuple(zip(pair, phases, strict=True))] if mutual.max() > least else []


def _worst_pairs(sketch: Sketch) -> list[Pair]:
    """Where the fit is poor, the meters whose power shows most in the residuals; few meters can bend the fit to fit."""
    model, sigmas = sketch.model, np.abs(_coupling(sketch)).max(1)
    worst = [int(sensor) for sensor in np.argsort(-sigmas)[:3] if sigmas[sensor] > SIGMAS]
    if len(worst) < 2 or not misfit.findings(sketch):
        return []
    phase = model.meters.phase[model.sensors].clip(0)
    return [tuple((sensor, phase[sensor]) for sensor in sorted(pair)) for pair in combinations(worst, 2)]


def _coupling(sketch: Sketch) -> Floats:
    """(M, M) in standard errors, how the second sensor's voltage falls with the first's power, beyond the fit."""
    model, (products, squares) = sketch.model, sketch.cross
    load = model.load_of[model.sensors]
    unit = np.sqrt(np.outer(squares[load], np.diag(sketch.precision)).clip(1e-300))
    return -products[load] / unit * model.meters.loaded[model.sensors, None]


def _gains(sketch: Sketch, sensors: Ints, nodes: Ints, powers: Floats) -> tuple[Floats, Ints]:
    """(K,) how much better each voltage fits a node than its own, in log-likelihood, and on which phase.

    The (T, K, any) powers that would move with it explain what they can.
    """
    sound, residual = sketch.sound[:, sensors], sketch.residual[:, sensors]
    read = centred(residual + sketch.predicted[:, sensors])
    floor = sound.sum(0) * sketch.resolution**2 + 1e-300
    elsewhere = np.array([unexplained(read - fitted[:, nodes], powers, sound) for fitted in sketch.node_voltages])
    ratio = (unexplained(residual, powers, sound) + floor) / (elsewhere.min(0) + floor)
    return (sound.sum(0) - powers.shape[2]).clip(0) * np.log(ratio) / 2, elsewhere.argmin(0)

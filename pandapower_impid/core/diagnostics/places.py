"""Meters that are not where the readings say: two swapped, or one on the wrong bus."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...findings import Finding
from ..feeder import NO_PHASE, Floats, Ints
from .corrections import Corrections, named
from .hidden import nearest_columns
from .sketch import Sketch, centred, unexplained

MOST_SUSPECTS = 6
LEAST_GAIN = 20.0  # log-likelihood
LEAST_RATIO = 1.25  # of a suspect's squared residuals to those that it would leave elsewhere


def swaps(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """Each of two voltages fits the other's place. Their powers may or may not have gone with them."""
    model, pairs = sketch.model, []
    nodes, everyone = model.meters.node[model.sensors], np.arange(len(model.sensors))
    for sensor in _suspects(sketch):
        same = np.full(len(nodes), sensor)
        powers = np.concatenate([sketch.own_power(model.sensors[at]) for at in (same, everyone)], axis=2)
        there, phase_there = _gains(sketch, same, nodes, powers)
        here, phase_here = _gains(sketch, everyone, nodes[same], powers)
        gain = np.where((nodes != nodes[sensor]) & (here > 0) & (there > 0), here + there, 0)
        if gain[other := int(gain.argmax())] > LEAST_GAIN:
            pairs.append((gain[other], sorted([(sensor, phase_there[other]), (other, phase_here[other])])))
    for pair in list(dict.fromkeys(tuple(pair) for _, pair in sorted(pairs, reverse=True)))[:2]:
        sensors, phases = map(np.array, zip(*pair, strict=True))
        columns = model.sensors[sensors]
        phases = np.where(state.phase[columns] == NO_PHASE, NO_PHASE, phases)
        places, voltages = state.place_of[columns[::-1]], state.voltage_from[columns[::-1]]
        yield state.changed(columns, place_of=places, phase=phases)
        yield state.changed(columns, voltage_from=voltages, phase=phases[::-1])
        yield state.changed(columns, place_of=places, voltage_from=voltages, phase=phases)


def strays(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """One voltage fits another place far better, and is the only one: more would be a branch that is misplaced."""
    model, found = sketch.model, []
    nodes = np.flatnonzero(np.isin(model.feeder.anchor, model.anchors))
    for sensor in _suspects(sketch):
        same = np.full(len(nodes), sensor)
        gain, _ = _gains(sketch, same, nodes, sketch.own_power(model.sensors[same]))
        if gain.max() > max(2 * LEAST_GAIN, sketch.sound[:, sensor].sum() * np.log(2) / 2):
            found.append((model.sensors[sensor], int(nodes[gain.argmax()])))
    if len(found) == 1 and len(model.sensors) > 3 and model.meters.node[found[0][0]]:
        yield replace(state, moved=(*state.moved, *found))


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
    for column, node in state.moved:
        message = (
            "The voltage of {meters} does not fit its bus, but a place near "
            f"{named(state.given.meters, nearest_columns(state, node))}. Its power was moved there and its voltage set "
            "aside. Correct its bus, or the line that connects the bus."
        )
        found += state.finding("wrong_bus", "warning", message, [column])
    return found


def _suspects(sketch: Sketch) -> Ints:
    """The sensors whose residuals follow the fitted voltages of others, or are much larger than theirs."""
    count = sketch.sound.sum(0).clip(1)
    squares = np.maximum((sketch.residual**2 * sketch.sound).sum(0) / count, sketch.resolution**2)
    rounding = sketch.fit.readings.step_pu**2 / 12
    ratio = squares / np.maximum(np.quantile(squares, 0.25), rounding)
    worst = np.argsort(-ratio)[:MOST_SUSPECTS]
    return worst[ratio[worst] > LEAST_RATIO * (1 + 6 * np.sqrt(2 / count[worst]))]


def _gains(sketch: Sketch, sensors: Ints, nodes: Ints, powers: Floats) -> tuple[Floats, Ints]:
    """(K,) how much better each voltage fits a node than its own, in log-likelihood, and on which phase.

    The (T, K, any) powers that would move with it explain what they can.
    """
    sound, residual = sketch.sound[:, sensors], sketch.residual[:, sensors]
    read = centred(residual + sketch.predicted[:, sensors])
    floor = sound.sum(0) * sketch.resolution**2 + 1e-300
    elsewhere = np.array(
        [unexplained(read - sketch.voltage_at(nodes, p), powers, sound) for p in range(sketch.model.feeder.n_phases)]
    )
    ratio = (unexplained(residual, powers, sound) + floor) / (elsewhere.min(0) + floor)
    return (sound.sum(0) - powers.shape[2]).clip(0) * np.log(ratio) / 2, elsewhere.argmin(0)

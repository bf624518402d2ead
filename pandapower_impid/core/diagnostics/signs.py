"""Active or reactive power with the opposite sign."""

from collections.abc import Iterator

import numpy as np

from ...findings import Finding
from ..feeder import Bools, Floats
from .corrections import Corrections
from .sketch import Sketch

SIGMAS = 5.0
FLIPS = ((-1, -1), (-1, 1), (1, -1))  # of P and Q; where the readings cannot choose, the earlier is the likelier


def on_all_meters(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """The fit is as good as ever, but with negative impedances."""
    gauges, everyone = sketch.gauges, state.given.meters.loaded
    if max(gauges.apparent.negative[-1], gauges.resistance.negative[-1]) > SIGMAS:
        yield from (state.scaled(everyone, *flip) for flip in FLIPS[:2])
    if gauges.reactance.negative[-1] > SIGMAS:
        yield state.scaled(everyone, *FLIPS[2])


def on_some_meters(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """The other meters see the load with the opposite sign, or the line that only it uses has a negative impedance."""
    gauges = sketch.gauges
    own_lines = (gauges.apparent, gauges.apparent, gauges.reactance)
    for flip, gauge in zip(FLIPS, own_lines, strict=True):
        change = np.tile(np.array(flip) - 1, len(sketch.model.load_columns))
        scores = sketch.loads.test(sketch.power * sketch.trusted * change)
        sigmas = np.where((scores.amount > 0.55) & (scores.share > 0.3), scores.sigmas, 0)
        sigmas = np.maximum(sigmas, _of_sole_loads(sketch, gauge.negative[:-1]))
        for loads in strongest_and_all(sigmas, SIGMAS):
            yield state.scaled(sketch.model.load_columns[loads], *flip)


def strongest_and_all(sigmas: Floats, least: float) -> Iterator[Bools]:
    """Masks of the suspects: one mistake may cast suspicion on its neighbours, and one cause may affect many."""
    if sigmas.max() > least:
        yield np.arange(len(sigmas)) == sigmas.argmax()
    if (sigmas > least).sum() > 1:
        yield sigmas > least


def findings(state: Corrections) -> list[Finding]:
    meters = state.given.meters
    active, reactive = state.p_factor < 0, (state.q_factor < 0) & ~meters.q_assumed
    remedy = "The sign was reversed for this estimate. Correct it in the readings: {} is positive."
    found = []
    for code, columns, what, positive in (
        ("power_sign", active & reactive, "Active and reactive power have", "consumption"),
        ("power_sign", active & ~reactive, "Active power has", "consumption"),
        ("reactive_sign", reactive & ~active, "Reactive power has", "inductive consumption"),
    ):
        who = "all meters of the feeder" if (columns == meters.loaded).all() else "{meters}"
        message = f"{what} the opposite sign at {who}: the voltage rises where it should fall. "
        found += state.finding(code, "warning", message + remedy.format(positive), columns)
    return found


def _of_sole_loads(sketch: Sketch, of_chains: Floats) -> Floats:
    """(J,) for each load, the greatest value among the chains that feed no other bus."""
    model = sketch.model
    path = model.feeder.path
    sole = path[np.unique(model.loads.node)].sum(0) == 1
    return (path[model.loads.node] * sole * of_chains).max(1) * sketch.read[:, ::2].any(0)

"""Active or reactive power with the opposite sign."""

from collections.abc import Iterator

import numpy as np

from ...findings import Finding
from ..arrays import Bools, Floats
from .corrections import Corrections
from .probe import Probe
from .sketch import Sketch

SIGMAS = 5.0
DOUBT_SIGMAS = 3.7
FLIPS = ((-1, -1), (-1, 1), (1, -1))  # of P and Q; where the readings cannot choose, the earlier is the likelier


def on_all_meters(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """The fit is as good as ever, but with negative impedances."""
    gauges, everyone = sketch.gauges, state.given.meters.loaded
    if max(gauges.apparent.negative[-1], gauges.resistance.negative[-1]) > SIGMAS:
        yield from (state.scaled(everyone, *flip) for flip in FLIPS[:2])
    if gauges.reactance.negative[-1] > SIGMAS:
        yield state.scaled(everyone, *FLIPS[2])


def on_some_meters(loads: Probe, state: Corrections) -> Iterator[Corrections]:
    """The other meters see the load with the opposite sign, or the line that only it uses has a negative impedance."""
    sketch, count = loads.sketch, len(loads.directions)
    taken = np.zeros(count, bool)
    for p, q in FLIPS:
        if p < 0 < q and not loads.own_power.sigmas.any():
            continue
        scores = loads.own_power if p == q else loads.test(sketch.trusted_power * np.tile([p < 0, q < 0], count))
        sigmas = np.where((scores.amount < -1.1) & (scores.share > 0.3), -scores.sigmas, 0)
        gauge = sketch.gauges.apparent if p < 0 else sketch.gauges.reactance
        # A later round takes back the flip of Q, if the readings ask for it
        sigmas = np.maximum(sigmas, _of_sole_loads(sketch, gauge.negative[:-1])) * ~taken
        taken |= sigmas > SIGMAS
        for suspects in strongest_and_all(sigmas, SIGMAS):
            yield state.scaled(sketch.model.load_columns[suspects], p, q)


def doubts(sketch: Sketch) -> list[Finding]:
    """Too little evidence to reverse the reactive power, and too much to keep quiet."""
    feeder = sketch.model.feeder
    message = (
        f"The reactances of the feeder at bus {feeder.root_bus} come out negative, so reactive power may have the "
        "opposite sign. It was used as given. Check that inductive consumption is positive."
    )
    suspect = sketch.gauges.reactance.negative[-1] > DOUBT_SIGMAS
    return [Finding("reactive_sign", "warning", message, (feeder.root_bus,))] if suspect else []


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

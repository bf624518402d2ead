"""Power and voltage of one moment under different timestamps."""

from collections.abc import Iterator

import numpy as np

from ...findings import Finding
from ..feeder import Floats, Ints
from .corrections import Corrections
from .signs import strongest_and_all
from .sketch import Probe, Sketch

SIGMAS = 6.0
LEAST_PAIRS = 8
LEAST_AMOUNT = 0.35  # the fit has taken up a part of the pattern


def on_all_meters(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """The voltage drops follow the powers of another time more closely than those of their own."""
    seen, expected = sketch.drop - sketch.residual, sketch.power @ sketch.sensitivity
    weighted = seen @ sketch.precision
    of_seen, of_expected = (weighted * seen).sum(1), (expected @ sketch.precision * expected).sum(1)

    def closeness(rows: Ints, sources: Ints) -> float:
        product = np.vdot(weighted[rows], expected[sources])
        return abs(product) / np.sqrt(max(of_seen[rows].sum() * of_expected[sources].sum(), 1e-300))

    gains = {}
    for lag, later in _lags(sketch, (1, 2, 3, 4, sketch.timeline.hour, 2 * sketch.timeline.hour)):
        rows = np.flatnonzero(later >= 0)
        gains[lag] = len(rows) * len(sketch.precision) * (closeness(rows, later[rows]) ** 2 - closeness(rows, rows) ** 2)
    if gains and gains[lag := max(gains, key=gains.__getitem__)] > SIGMAS**2:
        loaded = state.given.meters.loaded
        yield state.changed(loaded, power_lag=state.power_lag[loaded] + lag)


def on_some_meters(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """A meter's power, its voltage, or its clock and so both."""
    model, lags = sketch.model, list(_lags(sketch, (1, sketch.timeline.hour)))
    voltages = Probe(sketch, np.eye(len(model.sensors))[:, None])
    for lag, later in lags:
        paired = (later >= 0)[:, None]
        of_power, of_voltage = np.zeros((2, len(model.meters.bus)))
        change = (sketch.power[later] - sketch.power) * (paired & sketch.trusted & sketch.read[later])
        np.maximum.at(of_power, model.load_columns, _sigmas(sketch.loads, change))
        change = (sketch.predicted[later] - sketch.predicted) * (paired & sketch.sound)
        of_voltage[model.sensors] = _sigmas(voltages, change)
        for sigmas, name, step in ((of_power, "power_lag", lag), (of_voltage, "voltage_lag", -lag)):
            for columns in map(np.flatnonzero, strongest_and_all(sigmas, SIGMAS)):
                yield state.changed(columns, **{name: getattr(state, name)[columns] + step})
                if (model.meters.loaded[columns] & np.isin(columns, model.sensors)).all():
                    both = {name: getattr(state, name)[columns] + step for name in ("power_lag", "voltage_lag")}
                    yield state.changed(columns, **both)


def findings(state: Corrections) -> list[Finding]:
    loaded, found = state.given.meters.loaded, []
    clock = state.power_lag == state.voltage_lag
    for what, lags in (
        ("All readings of {} are", state.power_lag * clock),
        ("The power of {} is", state.power_lag * ~clock),
        ("The voltage of {} is", state.voltage_lag * ~clock),
    ):
        for lag in np.unique(lags[lags != 0]):
            who = "all meters of the feeder" if ((lags == lag) == loaded).all() else "{meters}"
            message = (
                f"{what.format(who)} stamped {state.timeline.offset(lag)} against the feeder's voltages, and was moved "
                "for this estimate. Check the clock and the time zone, and whether a stamp marks the start or the end "
                "of its interval."
            )
            message = message.replace("was moved", "were moved") if what.endswith("are") else message
            found += state.finding("time_shift", "warning", message, lags == lag)
    return found


def _lags(sketch: Sketch, sizes: tuple[int, ...]) -> Iterator[tuple[int, Ints]]:
    """Each lag that enough snapshots have a partner at, with the partners' rows."""
    for lag in sorted({sign * size for size in sizes for sign in (1, -1)} - {0}):
        later = sketch.timeline.later(lag)
        if (later >= 0).sum() >= max(LEAST_PAIRS, len(later) / 3):
            yield lag, later


def _sigmas(probe: Probe, change: Floats) -> Floats:
    scores = probe.test(change)
    return np.where((scores.amount > LEAST_AMOUNT) & (scores.share > 0.3), scores.sigmas, 0)

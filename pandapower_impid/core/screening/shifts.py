"""Power and voltage of one moment under different timestamps."""

from collections.abc import Iterator

import numpy as np

from ...findings import Finding
from ..arrays import Bools, Ints
from .corrections import Corrections
from .probe import Probe
from .signs import strongest_and_all
from .sketch import Sketch

SIGMAS = 5.0
LEAST_GAIN = 16.0  # in squared standard errors
LEAST_PAIRS = 20
LEAST_AMOUNT = 0.35  # the fit has taken up a part of the pattern


def on_all_meters(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """The voltage drops follow the powers of another time more closely than those of their own."""
    seen = sketch.drop[sketch.some] - sketch.residual[sketch.some]
    weighted, of_seen = seen @ sketch.precision, (seen @ sketch.precision * seen).sum(1)
    expected = sketch.power @ sketch.sensitivity
    of_expected = np.einsum("tm,tm->t", expected @ sketch.precision, expected)

    def closeness(paired: Bools, sources: Ints) -> float:
        product = np.vdot(weighted[paired], expected[sources[paired]])
        return product**2 / max(of_seen[paired].sum() * of_expected[sources[paired]].sum(), 1e-300)

    gains = {}
    for lag, later in _lags(sketch, (1, 2, 3, 4, sketch.timeline.hour, 2 * sketch.timeline.hour)):
        paired = later[sketch.some] >= 0
        gain = closeness(paired, later[sketch.some]) - closeness(paired, sketch.some)
        gains[lag] = gain * paired.sum() * seen.shape[1]
    if gains and gains[lag := max(gains, key=gains.__getitem__)] > LEAST_GAIN:
        loaded = state.given.meters.loaded
        yield state.changed(loaded, power_lag=state.power_lag[loaded] + lag)


def on_some_meters(loads: Probe, state: Corrections) -> Iterator[Corrections]:
    """A meter's power, its voltage, or its clock and so both."""
    sketch, model = loads.sketch, loads.sketch.model
    voltages, stirred = Probe(sketch, np.eye(len(model.sensors))[:, None]), False
    varying = sketch.sound & (np.fmax.reduce(model.vm_pu[sketch.rows]) > np.fmin.reduce(model.vm_pu[sketch.rows]))
    for lag, later in _lags(sketch, (1, 2, sketch.timeline.hour)):
        # Any shift leaves a trace in the test for one interval
        if abs(lag) > 1 and not stirred:
            return
        paired = (later >= 0)[:, None]
        by_power = loads.test((sketch.power[later] - sketch.power) * (paired & sketch.trusted & sketch.read[later]))
        by_voltage = voltages.test((sketch.predicted[later] - sketch.predicted) * (paired & varying))
        stirred |= max(by_power.sigmas.max(), by_voltage.sigmas.max(), -loads.own_power.sigmas.min()) > SIGMAS - 1
        for scores, columns, name, step in (
            (by_power, model.load_columns, "power_lag", lag),
            (by_voltage, model.sensors, "voltage_lag", -lag),
        ):
            sigmas = np.where((scores.amount > LEAST_AMOUNT) & (scores.share > 0.3), scores.sigmas, 0)
            for suspects in (columns[mask] for mask in strongest_and_all(sigmas, SIGMAS)):
                yield _moved(state, suspects, step, name)
                if (model.meters.loaded[suspects] & np.isin(suspects, model.sensors)).all():
                    yield _moved(state, suspects, step, "power_lag", "voltage_lag")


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
    for lag in sorted({sign * size for size in sizes for sign in (1, -1)} - {0}, key=abs):
        later = sketch.timeline.later(lag)
        if (later >= 0).sum() >= max(LEAST_PAIRS, len(later) / 3):
            yield lag, later


def _moved(state: Corrections, columns: Ints, step: int, *lags: str) -> Corrections:
    return state.changed(columns, **{name: getattr(state, name)[columns] + step for name in lags})

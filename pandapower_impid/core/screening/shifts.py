"""Power and voltage of one moment under different timestamps."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Bools, Floats, Ints
from .corrections import Corrections
from .residuals import Residuals
from .score import ScoreTest
from .signs import strongest_and_all
from .thresholds import LEAST_SNAPSHOTS, RANGE
from .verdicts import Kind, Verdict

LEAST_AMOUNT = 0.35  # the fit has taken up a part of the pattern
SNAPSHOTS = 300  # enough for a mistake of all meters


def on_all_meters(residuals: Residuals, state: Corrections) -> Iterator[Corrections]:
    """The voltage drops follow the powers of another time more closely than those of their own."""
    some = np.arange(0, len(residuals.rows), -(-len(residuals.rows) // SNAPSHOTS))
    precision, hour = residuals.white_precision, residuals.timeline.hour
    seen, expected = residuals.drop[some] - residuals.values[some], residuals.power @ residuals.sensitivity
    if (on_time := residuals.model.meters.stands_for[residuals.model.load_columns].repeat(2) > 0).any():
        of_equivalents = residuals.power[:, on_time] @ residuals.sensitivity[on_time]
        seen, expected = seen - of_equivalents[some], expected - of_equivalents
    weighted = seen @ precision
    of_seen, of_expected = (weighted * seen).sum(1), np.einsum("tm,tm->t", expected @ precision, expected)

    def closeness(paired: Bools, sources: Ints) -> float:
        product = np.vdot(weighted[paired], expected[sources[paired]])
        return product**2 / max(of_seen[paired].sum() * of_expected[sources[paired]].sum(), 1e-300)

    gains = {}
    for lag, later in _lags(residuals, (1, 2, 3, 4, hour, 2 * hour)):
        paired = later[some] >= 0
        gains[lag] = (closeness(paired, later[some]) - closeness(paired, some)) * paired.sum() * seen.shape[1]
    if gains and gains[lag := max(gains, key=gains.__getitem__)] > RANGE**2:
        yield _moved(state, np.flatnonzero(state.given.meters.loaded), lag, "power_lag")


def on_some_meters(loads: ScoreTest, state: Corrections) -> Iterator[Corrections]:
    """A meter's power, its voltage, or its clock and so both."""
    residuals, model = loads.residuals, loads.residuals.model
    power, predicted, vm_pu = residuals.power, residuals.predicted, residuals.vm_pu
    voltages, stirred = ScoreTest(residuals, np.eye(len(model.sensors))[:, None]), False
    varying = residuals.sound & (np.fmax.reduce(vm_pu) > np.fmin.reduce(vm_pu))
    for lag, later in _lags(residuals, (1, 2, residuals.timeline.hour)):
        # Any shift leaves a trace in the test for one interval
        if abs(lag) > 1 and not stirred:
            return
        paired = (later >= 0)[:, None]
        by_power = loads(_change(power, later, paired & residuals.trusted & residuals.read[later]))
        by_voltage = voltages(_change(predicted, later, paired & varying))
        stirred |= max(by_power.sigmas.max(), by_voltage.sigmas.max(), -loads.own_power.sigmas.min()) > RANGE
        for scores, columns, name, step in (
            (by_power, model.load_columns, "power_lag", lag),
            (by_voltage, model.sensors, "voltage_lag", -lag),
        ):
            sigmas = np.where((scores.amount > LEAST_AMOUNT) & (scores.share > 0.3), scores.sigmas, 0)
            for suspects in (columns[mask] for mask in strongest_and_all(sigmas)):
                yield _moved(state, suspects, step, name)
                if (model.meters.loaded[suspects] & np.isin(suspects, model.sensors)).all():
                    yield _moved(state, suspects, step, "power_lag", "voltage_lag")


def verdicts(state: Corrections) -> list[Verdict]:
    clock = state.power_lag == state.voltage_lag
    lags = {
        "readings": state.power_lag * clock,
        "power": state.power_lag * ~clock,
        "voltage": state.voltage_lag * ~clock,
    }
    return [
        Verdict.of(Kind.SHIFT, np.flatnonzero(own == lag), quantity=what, lag=lag, minutes=state.timeline.minutes(lag))
        for what, own in lags.items()
        for lag in np.unique(own[own != 0]).tolist()
    ]


def _lags(residuals: Residuals, sizes: tuple[int, ...]) -> Iterator[tuple[int, Ints]]:
    """Each lag that enough snapshots have a partner at, with the partners' rows."""
    for lag in sorted({sign * size for size in sizes for sign in (1, -1)} - {0}, key=abs):
        later = residuals.timeline.later(lag)
        if (later >= 0).sum() >= max(LEAST_SNAPSHOTS, len(later) / 3):
            yield lag, later


def _change(series: Floats, later: Ints, valid: Bools) -> Floats:
    change = series.take(later, 0)
    change -= series
    np.copyto(change, 0, where=~valid)
    return change


def _moved(state: Corrections, columns: Ints, step: int, *lags: str) -> Corrections:
    return state.changed(columns, **{name: getattr(state, name)[columns] + step for name in lags})

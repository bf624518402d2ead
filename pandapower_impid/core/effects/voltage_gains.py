"""Each voltage sensor's relative error, which at about 1 pu is an offset."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...findings import Finding
from ..arrays import Floats
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.observations import Observations
from .effect import Block, Effect, Setting, Spread
from .jacobian import Jacobian

if TYPE_CHECKING:
    from ..inference.fit import Fit

# Accuracy classes 0.15 to 1.5, taken as three standard deviations. An offset cannot take up any other misfit, so it is
# free to follow a wrong tap or a wrong rated voltage.
SPREAD = Spread(5e-4, 5e-3, most=0.3)
LEAST_OFFSET = 2 * SPREAD.high  # of a voltage, beyond which no meter's gain is its cause


class VoltageGains(Effect):
    name, shared_by, of_grid = "Voltage gains", "sensor", False

    def start(self, readings: Observations) -> Floats:
        return np.zeros(len(readings.model.sensors))

    def block(self, at: Setting) -> Block:
        sensors, known = len(at.readings.model.sensors), at.known.gain
        constant = np.full(sensors, at.readings.power.shape[1])
        jacobian = Jacobian.on_features(at.readings.n_features, constant, np.eye(sensors))
        prior = Gaussian(np.zeros(sensors), np.full(sensors, max(known or 0.0, at.least_offset)))
        return Block(jacobian, prior, SPREAD if known is None else None)

    def sensor_factors(self, values: Floats) -> Floats:
        return 1 + values

    def review(self, fit: "Fit") -> tuple[Model, list[Finding]]:
        return _with_true_taps(fit.model, fit.step.values()[self])


VOLTAGE_GAINS = VoltageGains()


def _with_true_taps(model: Model, gain: Floats) -> tuple[Model, list[Finding]]:
    """Without the offsets among the (M,) fitted gains that are whole steps of a tap."""
    meters, step = model.meters, model.meters.tap_step[model.sensors]
    if not step.any():
        return model, []
    # Only differences show. Meters on the lines' own level set the reference, or else most of the stations do
    offset = (1 + np.median(gain if step.all() else gain[step == 0])) / (1 + gain) - 1
    steps = np.divide(offset, step, out=np.zeros(len(step)), where=step != 0)
    whole = np.round(steps)
    whole *= (np.abs(offset) > LEAST_OFFSET) & (np.abs(offset - whole * step) < LEAST_OFFSET)
    vm_pu, findings = meters.vm_pu.copy(), []
    vm_pu[:, model.sensors] *= 1 + whole * step
    for sensor in np.flatnonzero(whole):
        column, by = model.sensors[sensor], int(whole[sensor])
        message = (
            f"The voltage behind {meters.name[column]} is {abs(offset[sensor]):.1%} too "
            f"{'low' if offset[sensor] > 0 else 'high'} at any load, as if its tap stood at tap_pos {by:+d}. The fit "
            "takes it so. Correct tap_pos in net.trafo, or else check the transformer's rated voltages and the meter."
        )
        findings.append(Finding("wrong_tap", "warning", message, (meters.bus[column],)))
    return Model(model.feeder, replace(meters, vm_pu=vm_pu)) if findings else model, findings

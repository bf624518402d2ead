"""Voltages that were read behind a transformer, whose impedance and tap may not be as the net states them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...findings import Finding
from ..arrays import Floats
from ..inference.gaussian import Gaussian
from .blocks import GAIN_SPREADS, Block, Jacobian
from .model import Model
from .observations import Observations

# IEC 60076-1 allows 10 % on the impedance, and the rated resistance is that of a hot winding
TOLERANCE, SPREADS = 3.0, (0.01, 0.04)  # the unit of the parameters; so 3 to 12 %
LEAST_OFFSET = 2 * GAIN_SPREADS[1]  # of a voltage, beyond which no meter's gain is its cause


def drop_errors(readings: Observations) -> Block:
    """The relative errors in each transformer's R and X. They look much like a line that feeds only its station."""
    powers, directions = _own_drops(readings.model)
    series = np.eye(readings.n_features)[:, powers]
    jacobian = Jacobian(series, directions, sparse.csr_array(sparse.eye_array(len(powers))))
    return Block("drop_error", jacobian, Gaussian(*np.zeros((2, len(powers)))), SPREADS)


def drop_rise(model: Model, errors: Floats) -> Floats:
    """(2 J, M) what those errors add to the voltages, per MW and Mvar."""
    rise, (powers, directions) = np.zeros((2 * len(model.load_columns), len(model.sensors))), _own_drops(model)
    rise[powers] = (directions * errors).T
    return rise


def no_drop_errors(model: Model) -> Floats:
    return np.zeros(len(_own_drops(model)[0]))


def _own_drops(model: Model) -> tuple[np.ndarray, Floats]:
    """The powers that pass through a transformer with a sensor behind it, and (M, those) their drops in it."""
    drop = (model.meters.own_drop * model.meters.loaded)[model.sensors]
    (sensors,) = np.nonzero(drop)
    powers = (2 * model.load_of[model.sensors[sensors], None] + np.arange(2)).ravel()
    return powers, np.eye(len(drop))[:, sensors].repeat(2, 1) * TOLERANCE * drop[sensors].view(float)


def with_true_taps(model: Model, gain: Floats) -> tuple[Model, list[Finding]]:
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
    return Model(model.feeder, replace(meters, vm_pu=vm_pu)), findings

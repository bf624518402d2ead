"""A voltage that another part of the station has told, from its own meters and impedances (30).

It is off by the error of those impedances times the current, so it acts as a meter behind an impedance that may have
either sign. Without that, the lines beside a cut would take the error up, and fit no type.
"""

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.observations import Observations
from .effect import Block, Effect, Network, Setting
from .jacobian import Jacobian


class ToldVoltages(Effect):
    name, shared_by, of_grid = "Voltages at a cut", "cut", False

    def start(self, readings: Observations) -> Floats:
        return np.zeros(len(_told(readings.model)) * readings.model.feeder.n_parts)

    def block(self, at: Setting) -> Block:
        model = at.readings.model
        std = model.meters.unsure_ohm[_told(model)].repeat(model.feeder.n_parts)
        return Block(_jacobian(at.readings), Gaussian(0 * std, std))

    def added_voltages(self, at: Network, values: Floats) -> Floats:
        return _jacobian(at.readings).response(values)


TOLD_VOLTAGES = ToldVoltages()


def _told(model: Model) -> Ints:
    """A column of each."""
    columns = model.sensors[model.meters.unsure_ohm[model.sensors] > 0]
    return columns[np.unique(model.meters.node[columns], return_index=True)[1]]


def _jacobian(readings: Observations) -> Jacobian:
    """By r and x of the phases, and of the neutral. At the root, the current is that of all loads."""
    model, meters, series, directions = readings.model, readings.model.meters, [], []
    sensors, loads = model.sensor_terminals, model.load_terminals
    wires = [sensors.share @ loads.share.T + 0j]
    if model.feeder.has_neutral:
        wires.append(model.through_neutral(np.ones(1, complex)))
    for node in meters.node[_told(model)]:
        told = (meters.node == node) & (meters.unsure_ohm > 0)
        seen, drawn = told[model.sensors], told[model.load_columns] | (node == 0)
        for ohm in (wire * np.outer(seen, drawn) * turn for wire in wires for turn in (1, 1j)):
            series.append(np.pad(model.per_power(ohm)[:, seen], ((0, readings.profiles.shape[1]), (0, 0))))
            directions.append(np.eye(len(seen))[:, seen])
    loading = sparse.block_diag([np.ones((own.shape[1], 1)) for own in series], "csr")
    return Jacobian(np.hstack(series), np.hstack(directions), sparse.csr_array(loading))

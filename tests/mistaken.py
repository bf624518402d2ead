"""Models of simulated readings, ways to spoil them, and their screening."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
from nets import LIBRARY, hidden, street

import pandapower_impid as impid
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.measurement.model import Model
from pandapower_impid.core.screening import screen

AS_BY_DEFAULT = impid.Posterior()._regress
FINE = {"days": 3, "averaged": True, "voltage_std": 2e-5}
FIELD = {"days": 10, "averaged": True, "voltage_std": 1e-3, "gain_std": 0.002, "voltage_step_v": 0.1}
FIELD |= {"power_std": 0.005, "gaps": 0.02, "spikes": 0.001}


def model_of(net, meas, library=LIBRARY, length_std=0.0):
    (part,) = Study(hidden(net), meas, Assumptions(library, length_std)).parts()
    return part.model


@cache
def simulated(houses=12, seed=0, **conditions):
    """Column 0 is the root's, or 0 to 2 if unbalanced; house h is at bus 3 h + 2."""
    net = street(houses, seed)
    return model_of(net, impid.simulate_measurements(net, seed=seed, **conditions))


def with_meters(model, **arrays):
    return Model(model.feeder, replace(model.meters, **arrays))


def spoiled(model, columns, change, names=("p_mw", "q_mvar")):
    arrays = {name: getattr(model.meters, name).copy() for name in names}
    for array in arrays.values():
        array[..., columns] = change(array[..., columns])
    return with_meters(model, **arrays)


def without(model, column):
    names = [field.name for field in fields(model.meters) if field.name != "time"]
    return with_meters(model, **{name: np.delete(getattr(model.meters, name), column, -1) for name in names})


def late(values, by=1):
    moved = np.roll(values, by, axis=0)
    moved[slice(by) if by > 0 else slice(by, None)] = np.nan
    return moved


def alarms(model, fitter=AS_BY_DEFAULT):
    """The fit, or None if the feeder is refused, and the findings above `info`."""
    try:
        fit, findings = screen(model, fitter)
    except impid.ImpidError as error:
        fit, findings = None, error.findings
    return fit, [finding for finding in findings if finding.severity != "info"]


def only(model, code, fitter=AS_BY_DEFAULT):
    fit, found = alarms(model, fitter)
    assert [finding.code for finding in found] == [code], found
    return fit, found[0]


def path_ohm(fit):
    """The resistance from the root to each node."""
    return fit.model.feeder.path[1:] @ fit.chain_ohm[:, 0]

"""The resistance between the net's bus and a meter: a fuse, a riser, and terminals.

Only the meter's own current passes it, and only its own voltage shows it. Where several customers share a bus, or the
bus feeds further lines, the readings tell it from any line, and it is fitted here. At the end of a service of its own
it is in series with that line, and only the library can tell the two apart; see `posterior.connections`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.observations import Observations
from .effect import Block, Effect, Network, Setting, Spread
from .jacobian import Jacobian

# Ohm: from a fuse and a metre of wire to a riser with old terminals. Half an ohm would burn at a household's current.
SPREAD = Spread(1e-3, 3e-2, most=0.5, usual=0.25)
HIGHEST_KV = 1.0  # above it, meters hang on instrument transformers


@dataclass(frozen=True)
class Customers:
    """The Q meters that read both a voltage and the power that flows there."""

    of_column: Ints  # (C,) or -1
    service: Ints  # (Q,) the chain that feeds this one alone, or -1

    @classmethod
    def of(cls, model: Model) -> "Customers":
        feeder, meters = model.feeder, model.meters
        meter = np.unique(np.c_[meters.name, meters.bus], axis=0, return_inverse=True)[1].ravel()
        read = meters.loaded & (meters.own_drop == 0) & ~np.isnan(meters.p_mw).all(0) & (feeder.vn_kv <= HIGHEST_KV)
        both = np.intersect1d(meter[read & meters.of_customers], meter[model.sensors])
        of_column = np.where(np.isin(meter, both), np.searchsorted(both, meter), -1)
        node = meters.node[np.unique(meter, return_index=True)[1][both]]
        loads_at = np.bincount(
            np.unique(np.c_[meters.node, meter][meters.loaded], axis=0)[:, 0], minlength=node.max(initial=0) + 1
        )
        alone = (loads_at[node] == 1) & ~np.isin(node, np.r_[0, feeder.upstream, feeder.ties.ravel()])
        return cls(of_column, np.where(alone & (np.diff(feeder.first_line)[node - 1] > 0), node - 1, -1))

    @property
    def sharing(self) -> Ints:
        """Those without a service of their own."""
        return np.flatnonzero(self.service < 0)


class Connections(Effect):
    name, shared_by, of_grid = "Connections", "meter", True

    def start(self, readings: Observations) -> Floats:
        return np.zeros(len(Customers.of(readings.model).sharing))

    def block(self, at: Setting) -> Block:
        jacobian = _jacobian(at.readings)
        return Block(jacobian, Gaussian(*np.zeros((2, jacobian.loading.shape[1]))), SPREAD)

    def added_voltages(self, at: Network, values: Floats) -> Floats:
        return _jacobian(at.readings).response(values)


CONNECTIONS = Connections()


def _jacobian(readings: Observations) -> Jacobian:
    """By the ohms in each phase."""
    model, customers = readings.model, Customers.of(readings.model)
    of_load, of_sensor = (customers.of_column[columns] for columns in (model.load_columns, model.sensors))
    loads = np.flatnonzero(np.isin(of_load, customers.sharing))
    coupled = (of_sensor[:, None] == of_load[loads]) * (model.sensor_terminals.share @ model.loads.share[loads].T)
    loading = sparse.csr_array(1.0 * (of_load[loads, None] == customers.sharing))
    per_ohm = model.feeder.n_phases / model.feeder.vn_kv**2
    return Jacobian.on_features(readings.n_features, 2 * loads, -per_ohm * coupled, loading)

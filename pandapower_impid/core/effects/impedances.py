"""The impedances as parameters of the fit: their Jacobian (10), and the prior that keeps the fit well-posed."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import Floats, Ints
from ..gaussian import Gaussian
from ..measurement.observations import Observations
from ..network.earthing import Neutral
from ..network.feeder import IN_THE_DROP, Feeder
from ..network.powerflow import Circuit
from .jacobian import Jacobian

FIXED_OHM_STD = 1e-7


def broad_prior(feeder: Feeder, fitted_ohm: Floats | None = None) -> Gaussian:
    """Wide enough for any type of the library and for cables well outside it: it only keeps the fit well-posed.

    It grows with a chain that an earlier (n, D) fit found larger, since the length may be wrong. Where a length is
    unknown, it shrinks too. A prior as wide as all possible lengths would let r and r0 drift far apart where only their
    sum shows, and the power flow is not linear that far.
    """
    lines, mean = feeder.lines, feeder.typical_ohm
    std = feeder.chain_ohm((feeder.type_ohm * lines.allowed[:, :, None]).max(1)) - feeder.fixed_ohm
    if fitted_ohm is not None:
        leeway, drop = np.ones(feeder.n_chains), IN_THE_DROP[: feeder.n_parts]
        np.maximum.at(leeway, feeder.chain, np.where(lines.unknown_length, lines.leeway, 1))
        size = (fitted_ohm @ drop / (mean @ drop).clip(FIXED_OHM_STD)).clip(leeway**-0.5, leeway**2)[:, None]
        mean, std = mean * size, std * size
        std *= ((fitted_ohm - mean) @ drop / (std @ drop).clip(FIXED_OHM_STD)).clip(1)[:, None]
    return Gaussian(mean.ravel(), std.clip(FIXED_OHM_STD).ravel())


def impedance_jacobian(readings: Observations, circuit: Circuit, neutral: Neutral | None) -> Jacobian:
    """By the n D chain impedances. A wire's drop is its current under the loads, times the sensor's share in it.

    By reciprocity, that share is the current that a unit load at the sensor would put in the wire, on rings too.
    """
    model, feeder = readings.model, readings.model.feeder
    sensors, loads, parts = model.sensor_terminals, model.load_terminals, feeder.n_parts
    per_ohm = feeder.n_phases / feeder.vn_kv**2
    charging = circuit.node_siemens[:, 0] @ model.distribution[0]
    series: list[Floats] = []
    directions: list[Floats] = []
    entries: list[tuple[Ints, Ints, Floats]] = []  # of the loading

    def wire(current: NDArray, steady: NDArray, seen: NDArray, ohm: dict[int, float]) -> None:
        """Re(seen z current) of each chain, with z the sum of its impedance's parts times the factors `ohm`."""
        for angle, share in ((1, seen.real), (1j, seen.imag)):
            chains = np.flatnonzero(share.any(0) & (current.any(0) | (steady != 0)))
            for part, turn in enumerate((angle, 1j * angle)):
                by_feature, turned = np.zeros((readings.n_features, len(chains))), turn * current[:, chains]
                by_feature[: 2 * len(current) : 2] = per_ohm * turned.real
                by_feature[1 : 2 * len(current) : 2] = per_ohm * turned.imag
                by_feature[2 * len(current)] = (turn * steady[chains]).real
                terms = sum(s.shape[1] for s in series) + np.arange(len(chains))
                entries.extend((terms, chains * parts + at + part, np.full(len(chains), by)) for at, by in ohm.items())
                series.append(by_feature)
                directions.append(-share[:, chains])

    for phase in range(feeder.n_phases):
        seen, current = (ends.share[:, [phase]] * ends.by_sequence[0] for ends in (sensors, loads))
        wire(current, charging, seen, {0: 1.0})
    if feeder.n_phases == 3:
        # The neutral's impedance is (z0 - z1) / 3. On a ring each of the two has its own current; three wires lack z0
        currents = model.distribution if neutral is None else neutral.current
        factors = [{0: -1 / 3, 2: 1 / 3}] if feeder.has_neutral and len(currents) == 1 else [{0: -1 / 3}, {2: 1 / 3}]
        for shares, ohm in zip(currents, factors, strict=False):
            seen = sensors.unbalance.conj()[:, None] * (shares[sensors.node] - shares[feeder.anchor[sensors.node]])
            wire(loads.unbalance[:, None] * shares[loads.node], np.zeros(feeder.n_chains), seen, ohm)
    term, parameter, factor = map(np.concatenate, zip(*entries, strict=True))
    stacked = np.hstack(series)
    loading = sparse.csr_array((factor, (term, parameter)), (stacked.shape[1], feeder.fixed_ohm.size))
    return Jacobian(stacked, np.hstack(directions), loading)

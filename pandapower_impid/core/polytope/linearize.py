"""What the rows of LinDistFlow should give, once the part that only the AC power flow explains is taken off."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..drops import Drops
from ..network.feeder import Feeder
from ..network.powerflow import Circuit
from .pilot import LEAST_ERROR, Pilot
from .refinement import snap

MAX_ROUNDS = 6


@dataclass(frozen=True)
class Linearization:
    target: Floats  # (R,) pu^2
    ohm: Floats  # (L, D) the pilot's fit, which may lie outside the envelope
    noise: float  # pu^2, standard deviation of a row's error
    error_bound: float  # pu^2, the largest error of a row that the residuals suggest


def linearize(pilot: Pilot, relinearize: bool) -> Linearization:
    drops, envelope, feeder = pilot.drops, pilot.envelope, pilot.drops.model.feeder
    target, noise = drops.measured, pilot.noise(drops.measured)
    ohm = pilot.solve(target, noise, envelope.middle)
    for _ in range(MAX_ROUNDS if relinearize else 0):
        # The gap depends on what the rows leave open, such as x at a constant power factor. The library knows more.
        types, snapped = snap(feeder, _evened_out(feeder, ohm))
        guess = pilot.solve(target, noise, snapped)
        shunts = feeder.line_siemens(np.eye(len(feeder.library.names))[types])
        circuit = Circuit.of(feeder, guess.clip(envelope.low, envelope.high), shunts)
        previous, target = target, drops.measured - _gap(drops, circuit)
        noise = pilot.noise(target)
        ohm = pilot.solve(target, noise, envelope.middle)
        if np.abs(target - previous).max() < noise:
            break
    # A fit absorbs its share of the errors; and no errors of this standard deviation are bounded by less than it
    largest = np.abs(pilot.residual(target, ohm)).max() / np.sqrt(max(1 - pilot.fitted_share(noise), 0.01))
    return Linearization(target, ohm, noise, max(float(largest), 3**0.5 * noise, LEAST_ERROR))


def _evened_out(feeder: Feeder, ohm: Floats) -> Floats:
    """(L, D) impedances with the same sums, and the same values per km along each chain."""
    total, scale = (feeder.chain_ohm(values)[feeder.chain] for values in (ohm, feeder.ohm_scale))
    return feeder.ohm_scale * total / scale


def _gap(drops: Drops, circuit: Circuit) -> Floats:
    """(R,) AC minus LinDistFlow; 0 in a snapshot whose power flow has no solution."""
    vm_pu, _ = drops.model.solve(circuit, drops.s_mva, _levels(drops, circuit), flows=False)
    return np.nan_to_num(drops.between(vm_pu) - drops.linear(circuit.chain_ohm))


def _levels(drops: Drops, circuit: Circuit) -> Floats:
    """(T, anchors, P) voltages: as measured, else as the other readings imply."""
    model = drops.model
    at_anchor = np.sqrt(np.maximum(model.vm_pu**2 + drops.at_sensors(circuit.chain_ohm), 0.25))
    weights = model.references.reshape(len(model.sensors), -1) * np.where(model.paths.any((1, 2)), 1, 1e6)[:, None]
    total = ~np.isnan(at_anchor) @ weights
    levels = np.divide(np.nan_to_num(at_anchor) @ weights, total, out=np.ones_like(total), where=total > 0)
    return levels.reshape(len(levels), *model.references.shape[1:])

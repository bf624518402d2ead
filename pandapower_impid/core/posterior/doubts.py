"""What the posterior has to say against its own answer."""

import numpy as np

from ...findings import Finding, Severity, listing
from ..arrays import Floats, Ints
from ..effects.connections import CONNECTIONS, Customers
from ..effects.effect import Effect
from ..estimate import Estimate
from ..inference.fit import Fit
from ..measurement.model import Model
from ..measurement.noise import MOST_METER_POWER_NOISE
from ..network.feeder import Feeder
from ..network.rings import opening_step
from ..screening.residuals import Residuals
from .connections import BAD_OHM, USUAL_OHM
from .marginal import chain_marginals
from .options import LOOSE
from .prior import Prior
from .summary import shares

DISAGREEMENT = 0.8  # between two replicas' probabilities of one family
CLOSED_SIGMAS = 10.0  # on weak simulated readings, the linearised test gave lines that were open up to 6.5
CONTRADICTION = 6.0  # standard deviations


def assumed_noise(fit: Fit, stated: float | None) -> list[Finding]:
    if stated is not None or fit.known.voltage is None:
        return []
    root = fit.model.feeder.root_bus
    message = (
        f"The feeder at bus {root} has too few readings to learn their noise from, so {fit.known.voltage:.1%} is "
        "assumed. Add snapshots, or state the noise with Posterior(voltage_std=...)."
    )
    return [Finding("assumed_noise", "warning", message, buses=(root,))]


def unaligned_readings(fit: Fit, last: Fit) -> list[Finding]:
    """From the screening's `fit`. Timing spoils the fastest changes most, so they must show it in the `last` one."""
    meters = fit.model.meters
    # Unmetered neighbours look much like noise in the metered powers
    explained = meters.mismatch.any() or fit.readings.unread[: 2 * meters.loaded.sum()].any()
    explained |= not fit.model.sensor_terminals.share.any(0).all()  # so do those on phases that nobody reads
    explained |= last.by_band is not None and last.by_band.each[0].active < MOST_METER_POWER_NOISE
    if explained or (noise := Residuals(fit).power_noise) < MOST_METER_POWER_NOISE:
        return []
    # So does a wrong tree. Noise dilutes each load's drops by its own amount (15), but departs from the tree no further
    if last.departs_from_tree and last.coupling_error > noise**2 / 4:
        return []
    root = fit.model.feeder.root_bus
    message = (
        f"At the feeder at bus {root}, the voltages answer to powers that differ from those read by some "
        f"{noise:.0%}, more than any meter errs. Most likely one is a mean over the interval and the other "
        "a spot value. The ranges are widened for it. State which is which, with voltage_timing and power_timing."
    )
    return [Finding("unaligned_readings", "warning", message, buses=(root,))]


def unsound_fit(fit: Fit) -> list[Finding]:
    if fit.is_sound:
        return []
    root = fit.model.feeder.root_bus
    cause = (
        f"needs errors of {fit.voltage_std:.2%} in the voltages and {fit.noise.active:.0%} in the powers, more than "
        "meters have"
        if fit.converged
        else "did not converge"
    )
    message = (
        f"The fit of the feeder at bus {root} {cause}. No line counts as identified, and the impedances may lie "
        "outside their ranges. Mend the other findings first; then check the connections, the units and the timing."
    )
    return [Finding("poor_fit", "warning", message, buses=(root,))]


def connections_found(
    model: Model, prior: Prior, estimate: Estimate, is_bad: Floats, effects: dict[Effect, Floats]
) -> tuple[Floats, list[Finding]]:
    """(C,) the ohms before each meter, NaN where nothing tells them; and the findings on those that are notable."""
    feeder, meters, customers = model.feeder, model.meters, Customers.of(model)
    told, last_line = (
        np.isin(customers.service, prior.connections.services),
        feeder.first_line[customers.service + 1] - 1,
    )
    ohm, bad = np.where(told, np.asarray(estimate.connection_ohm)[last_line], np.nan), told & (is_bad[last_line] > 0.5)
    if (drawn := effects.get(CONNECTIONS)) is not None:
        ohm[customers.sharing] = drawn.mean(0).clip(0)
        bad[customers.sharing] = drawn.mean(0) - 3 * drawn.std(0) > np.median(drawn.mean(0)).clip(0) + BAD_OHM[0] / 2

    findings, usual = [], np.nanmedian(ohm) if np.isfinite(ohm).any() else 0.0
    if usual > USUAL_OHM[1] / 2:
        message = (
            f"On the feeder at bus {feeder.root_bus}, about {1e3 * usual:.2g} milliohm lie between a service and its "
            "meter: fuses, risers and terminals, or cable that the lengths leave out. It does not count towards the "
            "types. The column connection_ohm of result.meters has each meter's."
        )
        findings.append(Finding("connection_resistance", "info", message, buses=(feeder.root_bus,)))
    if len(worst := np.flatnonzero(bad)[np.argsort(-ohm[bad])]):
        buses = [meters.bus[np.argmax(customers.of_column == customer)] for customer in worst]
        sizes = listing(
            "bus", (f"{bus} ({1e3 * own:.0f} milliohm)" for bus, own in zip(buses, ohm[worst], strict=True))
        )
        message = (
            f"There is far more resistance before the meter at {sizes} than the lines account for. Have the fuse and "
            "the terminals inspected, since a bad one heats up. If they are sound, the service is longer than "
            "recorded or thinner than any type in the library, or the meter reads too little power."
        )
        lines = feeder.lines.label[last_line[worst[told[worst]]]]
        findings.append(Finding("connection_resistance", "warning", message, tuple(buses), tuple(lines)))
    return np.r_[ohm, np.nan][customers.of_column], findings


def contradicted_pins(fit: Fit, prior: Prior) -> list[Finding]:
    """A pinned line cannot leave the library, so a wrong pin would bend its neighbours."""
    feeder, wrong = fit.model.feeder, []
    if not feeder.lines.pinned.any():
        return []
    marginals = chain_marginals(fit.likelihood, fit.prior, feeder.n_parts)
    for chain in range(feeder.n_chains):
        lines = np.flatnonzero(feeder.chain == chain)
        if len(lines) and (feeder.lines.pinned & ~feeder.lines.unknown_length)[lines].all():
            types = feeder.lines.allowed[lines].argmax(1)
            mean, covariance = prior.mean[lines, types].sum(0), prior.covariance[lines, types].sum(0)
            direction, seen, variance = marginals[chain].sharpest(mean)
            std = np.sqrt(variance + direction @ covariance @ direction + LOOSE**2)
            if abs(seen - direction @ mean) > CONTRADICTION * std:
                wrong += feeder.lines.label[lines].tolist()
    message = (
        f"The readings contradict the pinned type of {listing('line', wrong)}, which distorts the lines nearby. "
        "Check the type and the length, or give the line more than one candidate in library."
    )
    return [Finding("poor_fit", "warning", message, lines=tuple(wrong))] if wrong else []


def open_rings(fit: Fit) -> list[Finding]:
    """The lines of rings that might as well be open, for all that the readings say with the other lines left free."""
    feeder, doubted = fit.model.feeder, []
    if not len(feeder.ties):
        return []
    marginals, ohm = chain_marginals(fit.likelihood, fit.prior, feeder.n_parts), fit.point.circuit(fit.model).chain_ohm
    for chain in np.intersect1d(np.flatnonzero(feeder.loops.any(0)), feeder.chain):
        marginal = marginals[chain]
        closed, opened = ohm[chain] - marginal.centre + np.outer([0, 1], opening_step(feeder, ohm, chain))
        if (closed - opened) @ (marginal.pull - marginal.precision @ (closed + opened) / 2) < CLOSED_SIGMAS**2 / 2:
            doubted += feeder.lines.label[feeder.chain == chain].tolist()
    message = (
        f"The net has {listing('line', doubted)} on a closed ring, but the readings show no clear current there. If "
        "the ring is open in the field, its impedances and fault currents are wrong. Check its switches, or run "
        "find_open_points."
    )
    return [Finding("open_ring", "warning", message, lines=tuple(doubted))] if doubted else []


def disagreement(feeder: Feeder, prior: Prior, types: Ints) -> list[Finding]:
    """A finding if the replicas, in (R, sweeps, L) `types`, have settled on different answers."""
    by_replica = np.array([shares(prior.structure.family[own], prior.n_families + 1) for own in types])
    split = feeder.lines.label[np.ptp(by_replica, axis=0).max(1) > DISAGREEMENT]
    if not len(split):
        return []
    message = (
        f"The sampler's independent replicas disagree on {listing('line', split)}. All their answers are pooled, so "
        "the ranges hold them, but the probabilities there are rough. Raise Posterior(sweeps=...) to sharpen them."
    )
    severity: Severity = "warning" if len(split) > 0.1 * feeder.n_lines else "info"
    return [Finding("replicas_disagree", severity, message, lines=tuple(split))]

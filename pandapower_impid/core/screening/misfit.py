"""Residuals that no assignment of types explains, and for which no single cause was found."""

import numpy as np

from ...findings import Finding, listing
from ..arrays import Bools
from .corrections import named
from .quality import power_spikes
from .sketch import FEW_TO_SPARE, Sketch

SIGMAS = 7.0
LEAST_COUPLING = 0.03  # of a load's drop at its own bus; interval means and power noise leave less than this
ROUNDING_LEFT = 0.1  # of a step; neighbours round alike, and for long
ASSUMED_TAN_PHI_ERROR = 0.5
MOST_VOLTAGE_NOISE = 0.01  # pu, beyond any meter class
MOST_POWER_NOISE = 0.25
MOST_LOST = 0.15  # of the snapshots
MOST_SPIKES = 0.03  # of one meter's readings
LARGE_RESIDUAL = 0.3  # of the drops
LEAST_KINSHIP = 0.2  # correlation
STATED_NOISE_FACTOR = 2.0
REMEDY = (
    "No cable types can explain that, so the result is doubtful there. Check how the lines are connected, the "
    "switches, and which meter is on which bus; rank_topologies compares alternatives."
)


def findings(sketch: Sketch) -> list[Finding]:
    """The first sign of a poor fit, from the most to the least specific."""
    if sketch.freedom < 2 * FEW_TO_SPARE:
        return _negative_chains(sketch)
    return (
        _cross_talk(sketch) or _negative_chains(sketch) or _noise(sketch) or _kinship(sketch) or _piled_spikes(sketch)
    )


def _cross_talk(sketch: Sketch) -> list[Finding]:
    """The voltages beyond a chain follow some load more, or less, than the tree allows."""
    model, power = sketch.model, sketch.trusted_power[:, ::2]
    beyond = model.paths.reshape(len(model.sensors), -1)
    weight = (sketch.precision @ beyond * beyond).sum(0)
    information = np.outer(sketch.cross[1].clip(1e-30), np.where(weight > 1e-6 * weight.max(), weight, np.inf))
    score = sketch.cross[0] @ beyond

    own = np.abs(sketch.sensitivity).max(1)
    assumed = ASSUMED_TAN_PHI_ERROR * own[1::2] * model.meters.q_assumed.any()
    tolerance = LEAST_COUPLING * own[::2] + assumed
    tolerance += ROUNDING_LEFT * sketch.step / np.sqrt(sketch.cross[1] / len(power)).clip(1e-300)
    load, place = np.nonzero((np.abs(score) / information > tolerance[:, None]) & (score**2 > SIGMAS**2 * information))
    if not len(load):
        return []
    worst = np.argsort(-(score[load, place] ** 2) / information[load, place])[:200]
    load, place = load[worst], place[worst]
    products = sketch.by_period(power[:, load] * (sketch.weighted @ beyond[:, place]))
    squares = sketch.by_period(power[:, load] ** 2)
    spread = np.linalg.norm(products - squares * products.sum(0) / squares.sum(0), axis=0)
    sigmas = np.abs(products.sum(0)) / np.maximum(spread, np.sqrt(information[load, place]))
    strong = np.flatnonzero((sigmas > SIGMAS) & (sigmas > 0.5 * sigmas.max()))[:5]
    if not len(strong):
        return []
    columns = model.load_columns[load[strong]]
    lines = _lines(sketch, np.isin(np.arange(model.feeder.n_chains), place[strong] % model.feeder.n_chains))
    message = (
        f"The voltages beyond {listing('line', lines)} do not follow the power of {named(model.meters, columns)} as "
        f"the net says they should. {REMEDY}"
    )
    return [Finding("poor_fit", "warning", message, tuple(model.meters.bus[columns]), lines)]


def _negative_chains(sketch: Sketch) -> list[Finding]:
    lines = _lines(sketch, sketch.gauges.apparent.negative[:-1] > SIGMAS)
    message = f"The voltage rises along {listing('line', lines)} as the load grows. {REMEDY}"
    return [Finding("poor_fit", "warning", message, lines=lines)] if lines else []


def _noise(sketch: Sketch) -> list[Finding]:
    fit, model = sketch.fit, sketch.model
    rms = np.sqrt(sketch.mean_squares)
    freedom = sketch.freedom * len(sketch.rows) / fit.kept.sum()
    ratio = np.sqrt(max(np.vdot(sketch.residual, sketch.weighted), 0) / freedom)
    lost = 1 - fit.kept.sum() / fit.readings.usable.sum()
    if fit.known.voltage is not None and ratio > STATED_NOISE_FACTOR * (1 + 3 / np.sqrt(freedom)):
        what = f"The residuals are {ratio:.1f} times the stated noise. Raise voltage_std or leave it out"
    elif rms.max() > MOST_VOLTAGE_NOISE and np.median(np.abs(sketch.residual), 0).max() > 0.7 * MOST_VOLTAGE_NOISE:
        what = f"The voltages are up to {rms.max():.1%} off the fit, more than any meter's noise. Check the meters"
    elif fit.known.power is None and (off := _power_noise(sketch)) > MOST_POWER_NOISE:
        what = f"The powers would have to be {off:.0%} off. Check that voltages and powers are both means"
    elif lost > MOST_LOST:
        what = f"{lost:.0%} of the snapshots fit so badly that they were dropped. Check for switching in that time"
    else:
        return []
    worst = np.argsort(-rms)[:3]
    columns = model.sensors[worst[rms[worst] > 0.7 * rms.max()]]
    message = (
        f"The readings of the feeder at bus {model.feeder.root_bus} fit poorly, worst at "
        f"{named(model.meters, columns)}. {what}, and look for loads without a meter and for wrong connections."
    )
    return [Finding("poor_fit", "warning", message, tuple(model.meters.bus[columns]))]


def _kinship(sketch: Sketch) -> list[Finding]:
    """Large residuals that two meters have in common, beyond what the learned noise allows."""
    model, noise = sketch.model, sketch.fit.noise
    large = np.sqrt(sketch.mean_squares) > max(LARGE_RESIDUAL * sketch.drop.std(), sketch.step)
    if large.sum() < 2 or model.meters.mismatch.any():
        return []
    w, _ = sketch.precision_at(noise.active, noise.reactive)
    large &= np.diag(w) * noise.voltage**2 > 0.01
    # A spike that could not be placed is shared among several meters
    limit = 3 * np.sqrt(np.diag(w).clip(0))
    weighted = (sketch.residual @ w).clip(-limit, limit)
    seen = weighted.T @ weighted
    found, expected = (m / np.sqrt(np.outer(np.diag(m), np.diag(m)).clip(1e-300)) for m in (seen, w))
    excess = (found - expected) * np.outer(large, large)
    if excess.max() < LEAST_KINSHIP + SIGMAS / np.sqrt(len(sketch.rows)):
        return []
    columns = model.sensors[list(divmod(int(excess.argmax()), len(w)))]
    advice = " If customers are single-phase, add a phase column." * (model.feeder.n_phases == 1)
    message = f"The voltages of {named(model.meters, columns)} stray from the fit together. {REMEDY}{advice}"
    return [Finding("poor_fit", "warning", message, tuple(model.meters.bus[columns]))]


def _piled_spikes(sketch: Sketch) -> list[Finding]:
    model, counts = sketch.model, np.zeros(len(sketch.model.meters.bus))
    np.add.at(counts, model.sensors, sketch.fit.spikes.sum(0))
    np.add.at(counts, model.load_columns, power_spikes(sketch.fit).sum(0))
    columns = np.flatnonzero(counts > max(MOST_SPIKES * len(sketch.fit.kept), 10 + 5 * np.median(counts)))
    if not len(columns):
        return []
    message = (
        f"Up to {counts.max():.0f} readings of {named(model.meters, columns)} fit so badly that they were set aside, "
        "far more than at the others. Have it checked, and look for a load there that it does not read."
    )
    return [Finding("bad_meter", "warning", message, tuple(model.meters.bus[columns]))]


def _power_noise(sketch: Sketch) -> float:
    """What was learned, as noise in the active powers of the same effect; 0 where it may be chance."""
    fit = sketch.fit
    if fit.model.meters.mismatch.any():
        return 0.0
    reactive = 0.0 if sketch.model.meters.q_assumed.any() else fit.noise.reactive
    if max(fit.noise.active, reactive) < MOST_POWER_NOISE or sketch.rounding_bias > 0.1 * sketch.drop.std():
        return 0.0
    unit = sketch.sensitivity * fit.readings.rms[:, None]
    effect = unit * np.tile([fit.noise.active, reactive], len(unit) // 2)[:, None]
    shares = effect @ fit.precision @ effect.T
    if len(sketch.rows) * (shares**2).sum() / 2 < SIGMAS**2 / 2:
        return 0.0
    return float(np.linalg.norm(effect) / np.linalg.norm(unit[::2]))


def _lines(sketch: Sketch, chains: Bools) -> tuple[int, ...]:
    feeder = sketch.model.feeder
    return tuple(feeder.lines.label[chains[feeder.chain]])

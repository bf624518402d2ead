"""Lengths that no cable could reconcile with the readings. Such a line is fitted as one of unknown length."""

from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats
from ..effects.connections import SPREAD, Customers
from ..inference.fit import Fit
from ..measurement.model import Model
from ..network.feeder import IN_THE_DROP, UNKNOWN_LENGTH_STD
from .residuals import Residuals
from .thresholds import LENGTH_FACTOR, RANGE
from .verdicts import Kind, Verdict

GUESS_SPREAD = 1.0  # of the logarithm of a length that is taken from the fit, about as for one that is empty
SHORTEST_KM = 2e-3  # a map places a joint within a metre or so, and a shorter line may as well have no length
LEAST_FACTOR = 1e-3  # metres for kilometres


def far_off(residuals: Residuals) -> tuple[Model, list[Verdict]]:
    """Reactance hardly varies among cables, so where it goes with the length, it is the type that the library lacks."""
    model, feeder, sums = residuals.model, residuals.model.feeder, residuals.estimables
    (low, high), (x_low, x_high) = (np.array(each.factors(RANGE))[:, :-1] for each in (sums.apparent, sums.reactance))
    pinned = np.bincount(feeder.chain, ~feeder.lines.pinned, feeder.n_chains) == 0  # so no foreign type is allowed
    short, long = (
        (low > LENGTH_FACTOR) & (pinned | (x_high > LENGTH_FACTOR)),
        (high < 1 / LENGTH_FACTOR) & (pinned | (x_low < 1 / LENGTH_FACTOR)),
    )
    service = np.isin(np.arange(feeder.n_chains), Customers.of(model).service)
    short &= ~service | (_resistance(residuals) > SPREAD.most / 2)  # less may be a bad terminal
    long &= (high > 0) & (np.bincount(feeder.chain, feeder.lines.km, feeder.n_chains) > SHORTEST_KM)
    wrong = (short | long)[feeder.chain] & ~feeder.lines.unknown_length
    if not wrong.any():
        return model, []
    factor = (sums.apparent.value / np.sqrt(sums.apparent.least * sums.apparent.most).clip(1e-300))[:-1]
    verdicts = [
        Verdict.of(Kind.WRONG_LENGTH, lines=np.flatnonzero(lines), seems=seems)
        for seems, chains in (("short", short), ("long", long))
        if (lines := wrong & (chains & ~pinned)[feeder.chain]).any()
    ]
    if (lines := wrong & pinned[feeder.chain]).any():
        verdicts.append(Verdict.of(Kind.WRONG_PIN, lines=np.flatnonzero(lines)))
    return _as_unknown(model, wrong, factor[feeder.chain].clip(LEAST_FACTOR)), verdicts


def freed(fit: Fit, which: Bools) -> Model:
    """With some of the L lengths as guesses that the services, and the mains, meet on average."""
    feeder, factor = fit.model.feeder, np.ones(len(which))
    fitted, typical = (ohm[feeder.chain] @ IN_THE_DROP[: feeder.n_parts] for ohm in (fit.chain_ohm, feeder.typical_ohm))
    is_service = ~np.isin(feeder.chain + 1, feeder.upstream)
    for kind in (is_service, ~is_service):
        if (own := kind & which & fit.model.seen[feeder.chain]).any():
            factor[kind] = max(fitted[own].sum() / typical[own].sum(), LEAST_FACTOR)
    return _as_unknown(fit.model, which, factor)


def _as_unknown(model: Model, which: Bools, factor: Floats) -> Model:
    """With some of the L lengths taken for rough guesses, after a factor."""
    lines, factor = model.feeder.lines, np.where(which, factor, 1.0)
    spread = np.where(which, GUESS_SPREAD, lines.length_spread)
    lines = replace(lines, km=lines.km * factor, shunt_km=lines.shunt_km * factor, length_spread=spread)
    lines = replace(lines, length_std=np.where(which, UNKNOWN_LENGTH_STD, lines.length_std))
    return Model(replace(model.feeder, lines=lines), model.meters)


def _resistance(residuals: Residuals) -> Floats:
    """(n,) of the loop, if there are phases."""
    ohm = residuals.fit.chain_ohm
    return (2 * ohm[:, 0] + ohm[:, -2]) / 3

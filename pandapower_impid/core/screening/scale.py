"""Powers or lengths in another unit. The readings show only their product, so nothing here is repaired."""

from collections.abc import Iterator

import numpy as np

from ...findings import Finding, ImpidError, Severity, listing
from ..arrays import Bools, Floats
from ..measurement.model import Model
from ..network.feeder import NO_TYPE, Feeder
from .corrections import Corrections, named
from .gauges import Gauge, ohm_range
from .probe import Probe
from .series import centred
from .sketch import Sketch

SIGMAS = 4.0
SLACK = 1.4  # what wrong lengths and temperatures may add up to
GROSS = 10.0  # beyond the library by this factor, no missing cable type is an explanation
THICK_OHM_PER_KM = 0.15  # however thin the library's cables, the true ones may be this thick
LEAST_SPREAD = 1e-3  # pu; rounding can hide so much difference between the voltages
SNAPSHOTS = 128
MOST_SUSPECTS = 3

# By how much the voltage drops exceed what the powers and lengths account for
CAUSES = {
    1e-6: "powers in W are labelled MW",
    1e-3: "powers in kW are labelled MW or powers in W are labelled kW",
    1 / 4: "powers in kW were taken for kWh per quarter-hour",
    1 / 3: "the total of three phases is given as the power of each",
    2: "half-hour kWh are labelled kW",
    3: "the power of one phase is given as the total of three",
    4: "quarter-hour kWh are labelled kW",
    6: "ten-minute kWh are labelled kW or single-phase customers lack their phase column",
    12: "five-minute kWh are labelled kW",
    60: "one-minute kWh are labelled kW",
    1e3: "powers in MW are labelled kW or powers in kW are labelled W",
    1e6: "powers in MW are labelled W",
}


def before_fit(model: Model, *, diverged: bool = False) -> None:
    """Raise if even the thickest cables would give far larger drops than were read, or the power flow has failed."""
    feeder, meters = model.feeder, model.meters
    rows = slice(None, None, -(-len(meters.time) // SNAPSHOTS))
    power, vm_pu = np.nan_to_num(model.s_mva[rows].view(float)), model.vm_pu[rows]
    spread = max(float(np.median(np.sqrt((centred(vm_pu.T, ~np.isnan(vm_pu.T)) ** 2).mean(0)))), LEAST_SPREAD)
    least = np.minimum(ohm_range(feeder)[0], THICK_OHM_PER_KM * feeder.ohm_scale)
    sensitivity = centred(model.sensitivity(feeder.chain_ohm(least)).T).T

    def excess(loads: Bools) -> float:
        return float(np.median((power * np.repeat(loads, 2) @ sensitivity).std(1))) / spread

    giants = _giants(power)
    if giants.any() and excess(giants) > 3 and excess(~giants) < 2:
        raise ImpidError(_of_giants(model, giants))
    if (factor := excess(giants | ~giants)) > (1 if diverged else GROSS):
        kw = 1e3 * float(np.median(np.abs(power[:, ::2]).mean(0)))
        raise ImpidError(_dummy_lengths(feeder, _one_km(feeder)) or _too_large(feeder, factor, kw))


def after_fit(sketch: Sketch) -> None:
    """Raise if a huge load leaves no trace, or the drops are too large for the fit's prior to let it follow them."""
    feeder = sketch.model.feeder
    if (giants := _giants(sketch.fit.readings.filled[sketch.rows[sketch.some]])).any():
        unfelt = sketch.gauges.apparent.factors(SIGMAS)[1][:-1] < 1 / GROSS
        path = feeder.path[sketch.model.loads.node]
        if (giants := giants & (path & unfelt).any(1)).any() and not _one_km(feeder).any():
            raise ImpidError(_of_giants(sketch.model, giants))
    seen = sketch.drop[sketch.some] - sketch.residual[sketch.some]
    most = sketch.power[sketch.some] @ sketch.model.sensitivity(feeder.chain_ohm(ohm_range(feeder)[1]))
    weighted = most @ sketch.precision
    pulls, weights = (sketch.by_period((weighted * other).sum(1)) for other in (seen, most))
    factor = pulls.sum() / max(weights.sum(), 1e-300)
    std = np.sqrt(max(((pulls - factor * weights) ** 2).sum(), weights.sum())) / max(weights.sum(), 1e-300)
    if abs(factor) - SIGMAS * std > 2 * GROSS:
        raise ImpidError(mismatch(feeder, abs(factor), 20 * abs(factor), "error"))


def on_one_meter(loads: Probe, state: Corrections) -> Iterator[Corrections]:
    """The other meters see more or less of a load than it reports."""
    sketch, scores, columns = loads.sketch, loads.own_power, loads.sketch.model.load_columns
    factor = 1 + scores.amount
    # An assumed power factor may be wrong by this much where reactance outweighs resistance
    limit = np.where(sketch.model.meters.q_assumed[columns], 2.5, 1.7)
    off = ((factor > limit) | ((factor < 1 / limit) & (factor > -0.3))) & (scores.share > 0.3)
    sigmas = np.abs(scores.sigmas) * off
    for load in np.argsort(-sigmas)[:MOST_SUSPECTS]:
        if sigmas[load] > SIGMAS + 1.5:
            by = max(factor[load], 1e-3)
            yield state.scaled(columns[[load]], by, by)


def of_meters(state: Corrections) -> list[Finding]:
    found, size = [], np.abs(state.p_factor)
    for column in np.flatnonzero(np.abs(np.log(size)) > np.log(SLACK)):
        factor = size[column]
        message = (
            f"The feeder's voltages show about {factor:.2g} times the power that is read by {{meters}}. Check its "
            f"unit and its transformer ratio{_causes(factor / SLACK, factor * SLACK)}. Correct its power, or leave "
            "it out."
        )
        found += state.finding("scale_mismatch", "error", message, [column])
    return found


def of_feeder(sketch: Sketch) -> list[Finding]:
    """One factor on all impedances. Reactance tells it from a missing type, since it hardly varies among cables."""
    feeder, gauges = sketch.model.feeder, sketch.gauges
    (lows, highs), (x_lows, x_highs) = gauges.apparent.factors(SIGMAS), gauges.reactance.factors(SIGMAS)
    dummies = _one_km(feeder) & (highs[feeder.chain] < 0.5)
    if dummies.sum() >= max(_one_km(feeder).sum() / 4, 1):
        return [f for f in [_dummy_lengths(feeder, _one_km(feeder), share=0)] if f]

    if lows[-1] > 2 * GROSS or 0 < highs[-1] < 0.5 / GROSS:
        return [mismatch(feeder, lows[-1], highs[-1], "error")]
    if not (known := np.isfinite(lows[:-1])).any():
        return []

    # A tenth of the chains may be of a foreign type
    low = max(lows[-1], np.quantile(lows[:-1][known], 0.9, method="lower"))
    high = min(highs[-1], np.quantile(highs[:-1][known], 0.1, method="higher"))
    both = max(low, x_lows[-1]), min(high, x_highs[-1])
    if both[0] > SLACK * both[1] or both[1] <= 0:
        return []
    for factor in CAUSES:
        if both[0] / SLACK < factor < both[1] * SLACK and _matches_only_at(sketch, factor):
            return [mismatch(feeder, factor, factor, "error")]
    by_resistance, by_reactance = _off(low, high, 1.15), _sigmas_off(gauges.reactance)
    if by_resistance and by_reactance > SIGMAS:
        return [mismatch(feeder, min(both), max(both), "error")]
    doubtful = by_reactance > (SIGMAS / 2 if by_resistance else SIGMAS)
    doubtful |= known.sum() > 3 and _off(lows[-1], highs[-1], 2 * SLACK)
    if factor := _over_records(sketch, *both):
        return [mismatch(feeder, factor, factor, "warning", "records")]
    return [mismatch(feeder, min(both), max(both), "warning")] if doubtful else []


def _over_records(sketch: Sketch, low: float, high: float) -> float:
    """The factor in this range, if any, by which nearly all lines are off their recorded types, which differ."""
    feeder, gauge = sketch.model.feeder, sketch.gauges.apparent
    record, chain = feeder.lines.record, feeder.chain
    unfounded = (record == NO_TYPE) | feeder.lines.unknown_length
    if unfounded.mean() > 0.2 or len(set(feeder.library.family[record[record != NO_TYPE]])) < 2:
        return 0.0
    typical = sketch.fit.prior.mean.reshape(gauge.weights.shape)[chain] / np.diff(feeder.first_line)[chain, None]
    ohm = np.where((record == NO_TYPE)[:, None], typical, feeder.type_ohm[np.arange(len(record)), record])
    recorded = np.bincount(chain, (ohm * gauge.weights[chain]).sum(1), feeder.n_chains)
    if recorded.sum() <= 0:
        return 0.0
    factor, std = gauge.value[-1] / recorded.sum(), gauge.std[-1] / recorded.sum()
    if not (low / SLACK < factor < high * SLACK and _off(factor - SIGMAS * std, factor + SIGMAS * std, 1.2 * SLACK)):
        return 0.0
    sharp = gauge.std[:-1] < 0.2 * factor * recorded
    alike = np.abs(gauge.value[:-1] - factor * recorded) < 3 * gauge.std[:-1] + 0.25 * factor * recorded
    return float(factor) if not sharp.any() or alike[sharp].mean() > 0.75 else 0.0


def _sigmas_off(gauge: Gauge) -> float:
    """How many standard errors the total is from the library's range, if it seems off by a factor of nearly 2."""
    value, least, most = gauge.value[-1], gauge.least[-1], gauge.most[-1]
    if least <= 0 or not _off(value / most, value / least, 1.8):
        return 0.0
    return max(value - 1.15 * most, least / 1.15 - value) / gauge.std[-1]


def _giants(power: Floats) -> Bools:
    """(J,) the loads that dwarf the others, from (T, 2 J) powers."""
    size = np.quantile(np.abs(power[:, ::2]), 0.75, axis=0)
    return size > (50 * np.quantile(size[size > 0], 0.25) if size.any() else 0)


def _of_giants(model: Model, loads: Bools) -> Finding:
    columns = model.load_columns[loads]
    kw = 1e3 * np.nanmean(np.abs(model.s_mva.real[:, loads]))
    message = (
        f"The power of {named(model.meters, columns)}, {kw:,.0f} kW on average, would cause far larger voltage drops "
        f"than were read. Most likely {CAUSES[1e-3]}. Correct the unit."
    )
    return Finding("scale_mismatch", "error", message, tuple(model.meters.bus[columns]))


def _off(low: float, high: float, by: float) -> bool:
    return low > by or high < 1 / by


def _matches_only_at(sketch: Sketch, factor: float) -> bool:
    """Whether the well-determined lines land on three or more types with this factor, and on none without."""
    feeder, gauge = sketch.model.feeder, sketch.gauges.apparent
    chain = feeder.chain
    sharp = (np.diff(feeder.first_line)[chain] == 1) & (gauge.std[chain] < 0.05 * gauge.value[chain])
    sharp &= ~feeder.lines.unknown_length
    if sharp.sum() < 6:
        return False
    value, std = gauge.value[chain[sharp], None], gauge.std[chain[sharp], None]
    of_types = np.einsum("lkd,ld->lk", feeder.type_ohm[sharp], gauge.weights[chain[sharp]])
    width = 2.5 * np.hypot(std, value * np.hypot(feeder.lines.length_std[sharp, None], 0.02))
    without, scaled = (np.abs(k * of_types - value) / width + ~feeder.lines.allowed[sharp] for k in (1, factor))
    hit = scaled.min(1) < 1
    families = feeder.library.family[scaled.argmin(1)[hit]]
    return hit.mean() > 0.9 and (without.min(1) < 1).mean() < 0.5 and len(set(families)) >= 3


def _lengths(feeder: Feeder) -> Floats:
    return np.sqrt(feeder.lines.km * feeder.lines.shunt_km)


def _one_km(feeder: Feeder) -> Bools:
    return np.isclose(_lengths(feeder), 1, rtol=1e-9)


def _dummy_lengths(feeder: Feeder, lines: Bools, share: float = 0.5) -> Finding | None:
    """If these lines make up more than a `share` of the feeder's length."""
    if lines.sum() <= share * _lengths(feeder).sum():
        return None
    message = (
        f"length_km is exactly 1 for {listing('line', feeder.lines.label[lines])}, but the voltage drops are too small "
        "for that with any type in the library: it is a placeholder. Give real lengths; rough ones will do, with a "
        "larger length_std."
    )
    return Finding("dummy_lengths", "error", message, lines=tuple(feeder.lines.label[lines]))


def _too_large(feeder: Feeder, factor: float, kw: float) -> Finding:
    km = np.median(_lengths(feeder))
    if km > 2.5 * feeder.vn_kv:  # no feeder is built of sections that long for its voltage
        cause = f"A typical line is {km:.3g} km long, so length_km seems to hold metres. Divide it by 1000."
    elif kw > 250 * feeder.vn_kv:
        cause = f"A typical meter reads {kw:,.0f} kW, so it seems that {CAUSES[1e-3]}. Correct the unit."
    else:
        cause = (
            f"A typical meter reads {kw:.3g} kW and a typical line is {km:.3g} km long. Check both units, and vn_kv."
        )
    message = (
        f"The powers and lengths of the feeder at bus {feeder.root_bus} call for voltage drops at least {factor:.0f} "
        f"times those that were read. {cause}"
    )
    return Finding("scale_mismatch", "error", message, (feeder.root_bus,))


def mismatch(feeder: Feeder, low: float, high: float, severity: Severity, basis: str = "library") -> Finding:
    low = max(low, high / 100)
    size = f"{low:.2g}" if high < 1.1 * low else f"{low:.2g} to {high:.2g}"
    doubt = f" If both are right, the lines' types are not those of the {basis}." * (severity == "warning")
    message = (
        f"The voltage drops on the feeder at bus {feeder.root_bus} are {size} times what its powers, lengths and "
        f"{basis} account for. Check the units of the powers and of length_km{_causes(low / 1.1, high * 1.1)}.{doubt}"
    )
    return Finding("scale_mismatch", severity, message, (feeder.root_bus,))


def _causes(low: float, high: float) -> str:
    """The usual causes of a factor in this range, or the nearest one if it is extreme."""
    middle = np.sqrt(low * high)
    ranked = sorted(CAUSES, key=lambda factor: abs(np.log(factor / middle)))
    fitting = [f for f in ranked if low <= f <= high][:2] or ranked[: int(_off(middle, middle, 2 * GROSS))]
    return f": such a factor arises if {', or if '.join(CAUSES[f] for f in fitting)}" if fitting else ""

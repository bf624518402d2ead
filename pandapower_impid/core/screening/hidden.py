"""Power that flows but is not read: a load that the net lacks, or a meter whose power is stuck."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...findings import Finding, listing
from ..arrays import Floats, Ints
from ..measurement.meters import NO_PHASE
from ..measurement.noise import MOST_METER_POWER_NOISE
from . import misfit
from .corrections import Corrections, named, phase_name
from .series import centred
from .sketch import Sketch
from .stuck import LEAST_RUN, runs

LEAST_GAIN = 20.0  # log-likelihood
LEAST_EXCESS = 0.2  # scatter beyond the expected, which the noise model's own errors may reach
LEAST_LOAD = 0.15  # of a typical meter's spread
LEAST_SKEW = 1.0
MOST_METERED = 0.8  # share of a hidden load's variation that the metered ones may explain
MOST_HIDDEN = 3
WITH_THE_LOAD = 5.0  # scatter under heavy metered load, over that under light
LEAST_LASTING = 0.15  # correlation of a load with its next reading
NEARLY_ALL = 0.95
LEAST_COMPLETE = 30  # snapshots
POWER_NOISES = (0.0, 0.005, 0.02)  # that of real meters; the fit's own may be the hidden load in disguise


@dataclass(frozen=True)
class _Explanation:
    """The residuals as noise of some size, plus a few loads."""

    noise_only: float  # log-likelihood per snapshot
    with_loads: float
    precision: Floats  # (M, M) of the noise
    place: int  # of the most evident load


def loads(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """The residuals scatter along the voltage pattern of a load at one node, rather than as noise in all powers."""
    if sketch.model.meters.mismatch.any():  # each meter's timing error is a load that it does not read
        return
    # An estimate of a missing power takes up a part of any hidden one, and leaves errors of its own
    complete = np.asarray((sketch.read | sketch.fit.readings.unread).all(1))
    rows = np.flatnonzero(complete if complete.sum() >= LEAST_COMPLETE else np.ones_like(complete))
    directions, count, residual = _directions(sketch), len(rows), centred(sketch.residual[rows])
    explanations = list(_explanations(sketch, residual, directions))
    best = max(explanations, key=lambda explanation: explanation.with_loads)
    if count * (best.with_loads - max(e.noise_only for e in explanations)) < LEAST_GAIN:
        # Among few meters, power noise of an impossible size can do as well as the load itself
        learned, best = explanations[0], explanations[-1]
        needed = NEARLY_ALL * (learned.noise_only - best.noise_only)
        if best.with_loads - best.noise_only <= max(needed, LEAST_GAIN / count) or not misfit.findings(sketch):
            return

    weighted = directions @ best.precision
    unit = np.sqrt(_information(weighted, directions, best.precision))
    weights = weighted / unit[:, None]
    pulls = residual @ weights.T
    pull = pulls[:, best.place]
    excess = pull.var() - 1 - _shared_rounding(sketch, weights[best.place])
    size_mw = np.sqrt(max(excess, 0)) / unit[best.place]
    typical_mw = np.median(sketch.power[:, ::2].std(0)[sketch.read[:, ::2].any(0)])
    # The error of an assumed reactive power looks much like a load
    least_mw = LEAST_LOAD * typical_mw * (3 if sketch.model.meters.q_assumed.any() else 1)
    if excess < LEAST_EXCESS or size_mw < least_mw:
        return

    if _is_metered(sketch.power[rows, ::2], pull) or _is_unaligned(sketch, rows, weights[best.place], pull):
        return
    phase, node = divmod(best.place, sketch.model.feeder.n_chains + 1)
    if (stuck := _stuck_power(sketch, state, rows, pulls, pull.var())) is not None:
        yield stuck
    elif len(state.hidden) < MOST_HIDDEN and _is_a_load(residual, pull, best.precision):
        phase = phase if sketch.model.feeder.n_phases == 3 and phase < 3 else NO_PHASE
        yield replace(state, hidden=(*state.hidden, (node, phase, size_mw)))


def findings(state: Corrections) -> list[Finding]:
    feeder, meters = state.given.feeder, state.given.meters
    found: list[Finding] = []
    around: set[int] = set()
    for node, phase, size_mw in state.hidden:
        # A load between two nodes shows as one at each
        if {node, feeder.upstream[node - 1]} & around:
            continue
        around |= {node, feeder.upstream[node - 1]}
        touching = (feeder.chain == node - 1) | (feeder.upstream[feeder.chain] == node)
        lines = feeder.lines.label[touching]
        nearest = nearest_columns(state, node)
        on_phase = f" on phase {phase_name(phase)}" * (phase != NO_PHASE)
        message = (
            f"The voltages show a load or generator{on_phase} that no meter reads; it varies by some "
            f"{1e3 * size_mw:.2g} kW. It is on or next to {listing('line', lines)}, near {named(meters, nearest)}. Its "
            "power is treated as unknown, which weakens what can be said of the lines that feed it. Add it to the net, "
            "with its readings if there are any."
        )
        found.append(Finding("unmetered_load", "warning", message, tuple(meters.bus[nearest]), tuple(lines)))
    return found


def nearest_columns(state: Corrections, node: int, count: int = 3) -> Ints:
    """The meters at a node, or else the few with the least line length to it."""
    feeder, nodes = state.given.feeder, state.given.meters.node
    km = (feeder.path[nodes] != feeder.path[node]) @ np.bincount(feeder.chain, feeder.lines.km, feeder.n_chains)
    return np.flatnonzero(nodes == node) if node in nodes else np.argsort(km, kind="stable")[:count]


def _directions(sketch: Sketch) -> Floats:
    """(kinds (n + 1), M) voltage change per MW at each node: balanced, or on a, b, c and then on all three."""
    model, feeder, ohm = sketch.model, sketch.model.feeder, sketch.chain_ohm
    if feeder.n_phases == 1:
        coupling = ohm[None, None, :, 0]
    else:
        # Zero sequence couples the phases, which are 120 degrees apart
        turn = np.exp(2j * np.pi / 3 * np.subtract.outer(np.arange(3), np.arange(3)))[..., None]
        mutual = ohm[:, 2] - ohm[:, 0] + 1j * (ohm[:, 3] - ohm[:, 1])
        coupling = (mutual * turn.conj()).real + 3 * np.eye(3)[..., None] * ohm[:, 0]
        coupling = np.concatenate([coupling, coupling.mean(0, keepdims=True)])
    by_chain = np.einsum("kpc,mpc->kcm", coupling, model.paths) / feeder.vn_kv**2
    return -(feeder.path @ by_chain).reshape(-1, len(model.sensors))


def _explanations(sketch: Sketch, residual: Floats, directions: Floats) -> Iterator[_Explanation]:
    """One for the power noise that the fit has learned, and for each lesser one."""
    count, learned = len(residual), (sketch.fit.noise.active, sketch.fit.noise.reactive)
    scatter, assumed = residual.T @ residual / count, sketch.power_noise[1] * sketch.model.meters.q_assumed.any()
    lesser = [(size, max(2 * size, assumed)) for size in POWER_NOISES if 4 * size < sum(learned)]
    for active, reactive in [learned, *lesser]:
        precision, log_det = sketch.precision_at(active, reactive)
        noise_only = (log_det - float(np.vdot(precision, scatter))) / 2
        gain, place = _greedy_loads(precision, scatter, directions, LEAST_GAIN / count)
        yield _Explanation(noise_only, noise_only + gain, precision, place)


def _greedy_loads(precision: Floats, scatter: Floats, directions: Floats, price: float) -> tuple[float, int]:
    """What loads at the best places add to the log-likelihood, each further one at a price; and the first place."""
    total, places = price, []
    for _ in range(MOST_HIDDEN):
        weighted = directions @ precision
        information = _information(weighted, directions, precision)
        ratios = (weighted @ scatter * weighted).sum(1) / information
        places.append(at := int(ratios.argmax()))
        ratio = max(ratios[at], 1)
        if (gain := (ratio - 1 - np.log(ratio)) / 2) < price:
            break
        total += gain - price
        precision = precision - np.outer(weighted[at], weighted[at]) * (1 - 1 / ratio) / information[at]
    return total * (len(places) > 1), places[0]


def _information(weighted: Floats, directions: Floats, precision: Floats) -> Floats:
    """On the power at each place; infinite where it does not show, so that any score divides to 0."""
    information = (weighted * directions).sum(1)
    return np.where(information > 1e-8 * np.abs(directions**2 @ np.diag(precision)), information, np.inf)


def _shared_rounding(sketch: Sketch, weights: Floats) -> float:
    """The most that rounding adds to the scatter of a weighted sum, if neighbours with equal voltages round alike."""
    step, noise = sketch.fit.readings.step_pu, sketch.fit.noise.voltage
    vm_pu = sketch.model.vm_pu[sketch.rows] - sketch.fit.residual[sketch.rows]
    unit = np.where(step > 0, step, 1.0)
    survives = np.exp(-2 * np.pi**2 * ((noise / unit) ** 2 - 1 / 8).clip(0))
    errors = np.nan_to_num(np.round(vm_pu / unit) - vm_pu / unit) * step * survives
    return 2 * float((errors @ weights).var())


def _stuck_power(sketch: Sketch, state: Corrections, rows: Ints, pulls: Floats, most: float) -> Corrections | None:
    """A meter at whose place the scatter is nearly as large, and arises while its power stands still."""
    meters, time, nodes = state.given.meters, state.timeline.time, sketch.model.feeder.n_chains + 1
    columns = np.flatnonzero(meters.loaded)
    kind = sketch.model.meters.phase[columns] % 4 if sketch.model.feeder.n_phases == 3 else 0
    squares = pulls[:, kind * nodes + sketch.model.meters.node[columns]] ** 2 - 1
    for at in np.argsort(-squares.mean(0)):
        if squares[:, at].mean() < 0.6 * (most - 1):
            break
        stretches = list(runs(meters.p_mw[:, columns[at]], max(LEAST_RUN, len(time) // 10)))
        still = np.isin(sketch.timeline.time[rows], time[np.concatenate([np.zeros(0, int), *stretches])])
        stuck = tuple((columns[at], time[run[0]], time[run[-1]]) for run in stretches)
        during, otherwise = (squares[part, at].sum() / max(part.sum(), 1) for part in (still, ~still))
        if still.any() and otherwise < 0.2 * during and not set(stuck) <= set(state.stuck_power):
            return replace(state, stuck_power=(*state.stuck_power, *stuck))
    return None


def _is_metered(powers: Floats, pull: Floats) -> bool:
    """Whether the power that shows is that of the meters, which then are misplaced."""
    if (freedom := len(pull) - powers.shape[1] - 1) < LEAST_RUN:
        return False
    powers = centred(powers)
    left = pull - powers @ np.linalg.lstsq(powers, pull, rcond=1e-9)[0]
    return bool(left @ left / freedom - 1 < (1 - MOST_METERED) * (pull.var() - 1))


def _is_unaligned(sketch: Sketch, rows: Ints, weights: Floats, pull: Floats) -> bool:
    """Whether it is an instant against a mean: an error that comes with the metered loads, and does not last."""
    if sketch.fit.noise.active < MOST_METER_POWER_NOISE or len(rows) < LEAST_COMPLETE:
        return False
    metered = sketch.power[rows] ** 2 @ (sketch.sensitivity @ weights) ** 2
    light, heavy = (
        pull[part].var() - 1 for part in np.split(np.argsort(metered), [len(rows) // 2, len(rows) * 4 // 5])[::2]
    )
    return bool(heavy > WITH_THE_LOAD * max(light, 0.1) and pull[1:] @ pull[:-1] < LEAST_LASTING * (pull @ pull))


def _is_a_load(residual: Floats, pull: Floats, precision: Floats) -> bool:
    """Not one sensor's noise, which is even-sided as consumption is not."""
    of_sensors = (residual @ precision).var(0) / np.diag(precision).clip(1e-9 * precision.max())
    return bool(of_sensors.max() < 0.8 * pull.var() or abs((pull**3).mean()) > LEAST_SKEW * pull.var() ** 1.5)

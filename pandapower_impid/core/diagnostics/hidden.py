"""Power that flows but is not read: a load that the net lacks, or a meter whose power is stuck."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...findings import Finding, listing
from ..feeder import NO_PHASE, Floats
from .corrections import Corrections, named, phase_name
from .sketch import Sketch
from .stuck import LEAST_RUN, runs

SIGMAS = 6.0
LEAST_EXCESS = 0.3  # scatter beyond the expected, which the noise model's own errors may reach
LEAST_LOAD = 0.15  # of a typical meter's spread
LEAST_SKEW = 1.0
MOST_HIDDEN = 3


def loads(sketch: Sketch, state: Corrections) -> Iterator[Corrections]:
    """The residuals scatter along the voltage pattern of a load at one node."""
    directions = _directions(sketch)
    weighted = directions @ sketch.precision
    information = (weighted * directions).sum(1)
    visible = information > 1e-6 * (directions**2 @ np.diag(sketch.precision))
    unit = np.sqrt(np.where(visible & (information > 0), information, np.inf))
    pulls = sketch.weighted @ (directions.T / unit)
    scatter = (pulls**2).mean(0)
    excess = scatter - 1 - _shared_rounding(sketch, weighted / unit[:, None])
    best = int(excess.argmax())
    size_mw = np.sqrt(max(excess[best], 0)) / unit[best]
    spreads = sketch.power[:, ::2].std(0)[sketch.read[:, ::2].any(0)]
    if excess[best] < LEAST_EXCESS + SIGMAS * np.sqrt(2 / len(pulls)) or size_mw < LEAST_LOAD * np.median(spreads):
        return

    phase, node = divmod(best, sketch.model.feeder.n_chains + 1)
    if (stuck := _stuck_power(sketch, state, pulls, scatter[best])) is not None:
        yield stuck
    elif len(state.hidden) < MOST_HIDDEN and not _one_noisy_sensor(sketch, pulls[:, best]):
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


def nearest_columns(state: Corrections, node: int, count: int = 3) -> np.ndarray:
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


def _shared_rounding(sketch: Sketch, weights: Floats) -> Floats:
    """The most that rounding adds to the scatter of weighted sums, if neighbours with equal voltages round alike."""
    step, noise = sketch.fit.readings.step_pu, sketch.fit.noise.voltage
    if not step.any():
        return np.zeros(len(weights))
    vm_pu = sketch.fit.model.vm_pu[sketch.rows] - sketch.fit.residual[sketch.rows]
    unit = np.where(step > 0, step, 1.0)
    survives = np.exp(-2 * np.pi**2 * ((noise / unit) ** 2 - 1 / 8).clip(0))
    errors = np.nan_to_num(np.round(vm_pu / unit) - vm_pu / unit) * step * survives
    return 2 * (errors @ weights.T).var(0)


def _stuck_power(sketch: Sketch, state: Corrections, pulls: Floats, most: float) -> Corrections | None:
    """A meter at whose place the scatter is nearly as large, and arises while its power stands still."""
    meters, time, nodes = state.given.meters, state.timeline.time, sketch.model.feeder.n_chains + 1
    columns = np.flatnonzero(meters.loaded)
    kind = sketch.model.meters.phase[columns] % 4 if sketch.model.feeder.n_phases == 3 else 0
    squares = pulls[:, kind * nodes + sketch.model.meters.node[columns]] ** 2 - 1
    for at in np.argsort(-squares.mean(0)):
        if squares[:, at].mean() < 0.4 * (most - 1):
            break
        stretches = list(runs(meters.p_mw[:, columns[at]], max(LEAST_RUN, len(time) // 50)))
        still = np.isin(sketch.timeline.time, time[np.concatenate([np.zeros(0, int), *stretches])])
        stuck = tuple((columns[at], time[rows[0]], time[rows[-1]]) for rows in stretches)
        if squares[still, at].sum() > 0.7 * squares[:, at].sum() and not set(stuck) <= set(state.stuck_power):
            return replace(state, stuck_power=(*state.stuck_power, *stuck))
    return None


def _one_noisy_sensor(sketch: Sketch, pull: Floats) -> bool:
    """Whether one sensor explains the scatter as well, and it is even-sided as noise is and consumption is not."""
    of_sensors = (sketch.weighted**2).mean(0) / np.diag(sketch.precision).clip(1e-300)
    skew = (pull**3).mean() / (pull**2).mean() ** 1.5
    return bool(of_sensors.max() > 0.8 * (pull**2).mean() and abs(skew) < LEAST_SKEW)
